package journal

import (
	"encoding/binary"

	"rmirror/internal/disk"
	"rmirror/internal/random"
)

// Open opens a journal whose records begin at from, and finds their end.
//
//	found                                  done
//	a bad header, or a newer version       refuse
//	a bad record before the voucher        refuse: synced records are damaged
//	a bad record after the voucher         the journal ends at the last whole transaction
//	records after the voucher              write them again, as a failed sync may have dropped them
//
// Unless mode is ReadOnly, all that it found is durable when it returns, and a new
// salt cuts off whatever lies beyond.
func Open(fsys disk.FS, path string, mode disk.Mode, from Position) (*Journal, error) {
	file, err := fsys.Open(path, mode)
	if err != nil {
		return nil, err
	}
	j := &Journal{file: file, path: path, tail: from.Offset, synced: from.Offset}
	if err := j.recover(from, mode != disk.ReadOnly); err != nil {
		file.Close()
		return nil, err
	}
	return j, nil
}

func (j *Journal) recover(from Position, writable bool) error {
	vouched, err := j.readHeader()
	if err != nil {
		return err
	}
	j.head = from
	err = j.scan(from, func(record Record, raw []byte, at, next Position) (bool, error) {
		if record.Last {
			j.head = next
			j.follow(record.Kind)
		}
		if writable && at.Offset >= vouched {
			return true, j.file.Write(ringOffset+at.Offset%j.capacity, raw)
		}
		return true, nil
	})
	switch {
	case err != nil:
		return err
	case j.head.Offset < vouched:
		return disk.Damaged(j.path, "the record at byte %d is invalid, and %d synced bytes follow it",
			ringOffset+j.head.Offset%j.capacity, vouched-j.head.Offset)
	case !writable:
		return nil
	}
	if err := j.Append([]Record{{Kind: start, Last: true, salt: random.Uint64()}}, Urgent); err != nil {
		return err
	}
	if err := j.Sync(); err != nil {
		return err
	}
	return j.Vouch()
}

func (j *Journal) readHeader() (vouched int64, err error) {
	var page [voucherOffset + voucherSize]byte
	if err := disk.ReadPadded(j.file, page[:], 0); err != nil {
		return 0, err
	}
	j.capacity = int64(binary.LittleEndian.Uint64(page[12:]))
	if string(page[:8]) != magic || !hasChecksum(page[:headerSize]) || j.capacity < ringOffset || j.capacity > 1<<40 {
		return 0, disk.Damaged(j.path, "its header is invalid")
	}
	if version := binary.LittleEndian.Uint32(page[8:]); version > Version {
		return 0, disk.NewerFormat(j.path, version, Version)
	}
	info, err := j.file.Info()
	j.allocated = max(0, info.Size-ringOffset)
	j.filled = j.allocated
	if voucher := page[voucherOffset:]; hasChecksum(voucher) {
		vouched = int64(binary.LittleEndian.Uint64(voucher))
	}
	return vouched, err
}

// Replay calls visit with each record from a position to the head, and the positions
// before and after it. A record's data is valid only during the call.
func (j *Journal) Replay(from Position, visit func(record Record, at, next Position) error) error {
	end, reached := j.Head().Offset, from.Offset
	if reached == end {
		return nil
	}
	err := j.scan(from, func(record Record, _ []byte, at, next Position) (bool, error) {
		reached = next.Offset
		if record.Kind == start || record.Kind == wrap {
			return reached < end, nil
		}
		return reached < end, visit(record, at, next)
	})
	if err == nil && reached != end {
		return disk.Damaged(j.path, "the record at byte %d changed while it was read", ringOffset+reached%j.capacity)
	}
	return err
}

// scan visits records until one is invalid, or visit has had enough.
func (j *Journal) scan(at Position, visit func(record Record, raw []byte, at, next Position) (more bool, err error)) error {
	ring := window{file: j.file}
	for limit := at.Offset + j.capacity; at.Offset < limit; {
		within := at.Offset % j.capacity
		raw, err := ring.read(ringOffset+within, recordSize)
		if err != nil {
			return err
		}
		size, ok := claimedSize(raw, at)
		if !ok || within+size > j.capacity {
			return nil
		}
		if raw, err = ring.read(ringOffset+within, size); err != nil {
			return err
		}
		record, ok := parseRecord(raw)
		if !ok {
			return nil
		}
		next := j.after(&record, at)
		if more, err := visit(record, raw, at, next); err != nil || !more {
			return err
		}
		at = next
	}
	return nil
}

// window reads a file ahead, in pieces that grow with use.
type window struct {
	file   disk.File
	offset int64
	data   []byte
}

func (w *window) read(offset, length int64) ([]byte, error) {
	if offset < w.offset || offset+length > w.offset+int64(len(w.data)) {
		if size := max(length, 16<<10, min(2*int64(len(w.data)), 2*MaxPayload)); size > int64(len(w.data)) {
			w.data = make([]byte, size)
		}
		w.offset = offset
		if err := disk.ReadPadded(w.file, w.data, offset); err != nil {
			return nil, err
		}
	}
	return w.data[offset-w.offset:][:length], nil
}
