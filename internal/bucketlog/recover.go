package bucketlog

import (
	"fmt"

	"rmirror/internal/disk"
)

// Visitor is given each record. Its payload is valid only during the call.
type Visitor func(payload []byte, at Place) error

// Open replays the segments that follow one. New ones are ended at about segmentBytes.
//
//	found                                                done
//	a segment that is not asked for                      delete it
//	a missing segment, a bad header, a newer version     refuse
//	a bad record before the voucher, or before the       refuse: synced records are damaged
//	  length that the next segment notes
//	a bad record after those                             the log ends before it
//	records after the voucher in the last segment        write them again, as a failed sync may have dropped them
//
// Unless mode is ReadOnly, all that it found is durable when it returns.
func Open(fsys disk.FS, dir string, mode disk.Mode, after Number, segmentBytes int64, visit Visitor) (*Log, error) {
	l := &Log{fs: fsys, dir: dir, segmentBytes: segmentBytes, last: after}
	if err := l.recover(mode, visit); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *Log) recover(mode disk.Mode, visit Visitor) error {
	writable := mode != disk.ReadOnly
	if err := l.openSegments(mode); err != nil {
		return err
	}
	vouchers := make([]int64, len(l.segments))
	for i, s := range l.segments {
		var err error
		if vouchers[i], err = s.readHeader(); err != nil {
			return err
		}
	}
	for i, s := range l.segments {
		synced, sealed := vouchers[i], i+1 < len(l.segments)
		if sealed {
			synced = l.segments[i+1].previous
		}
		if err := s.replay(synced, sealed, writable, visit); err != nil {
			return err
		}
		if l.previous = s.length; s.length < synced {
			return l.Damaged(Place{s.number, uint32(s.length)})
		}
		if writable && s.length > synced {
			if err := s.sync(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *Log) openSegments(mode disk.Mode) error {
	if mode != disk.ReadOnly { // a daemon that was killed may have named a segment without syncing
		if err := l.fs.SyncDir(l.dir); err != nil {
			return err
		}
	}
	names, err := l.fs.List(l.dir)
	if err != nil {
		return err
	}
	dropped := l.last
	for _, name := range names {
		var n Number
		_, other := fmt.Sscanf(name, nameForm, &n)
		switch {
		case other != nil, n <= dropped && mode == disk.ReadOnly:
		case n <= dropped:
			err = l.fs.Remove(l.path(n))
		case n != l.last+1:
			err = disk.Damaged(l.path(l.last+1), "it is missing")
		default:
			s := &segment{number: n, path: l.path(n), length: firstRecord}
			if s.file, err = l.fs.Open(s.path, mode); err == nil {
				l.segments, l.last = append(l.segments, s), n
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *segment) replay(synced int64, sealed, writable bool, visit Visitor) (err error) {
	var record []byte
	for !sealed || s.length < synced {
		if record, err = s.readRecord(record); err != nil || len(record) == 0 {
			return err
		}
		if writable && s.length >= synced {
			if err := s.file.Write(s.length, record); err != nil {
				return err
			}
		}
		if err := visit(record[recordHeader:], Place{s.number, uint32(s.length + recordHeader)}); err != nil {
			return err
		}
		s.length += int64(len(record))
	}
	return nil
}
