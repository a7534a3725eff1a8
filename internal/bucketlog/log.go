// Package bucketlog is the local log of changes that have not reached the bucket:
// numbered segments of checksummed records, of which the oldest are dropped.
package bucketlog

import (
	"cmp"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"rmirror/internal/disk"
	"rmirror/internal/random"
)

// Number names a segment. They count from 1.
type Number uint64

// Place is a byte of the log.
type Place struct {
	Segment Number
	Offset  uint32
}

// Compare orders places as they were written.
func (p Place) Compare(other Place) int {
	return cmp.Or(cmp.Compare(p.Segment, other.Segment), cmp.Compare(p.Offset, other.Offset))
}

type segment struct {
	header
	number Number
	path   string
	file   disk.File
	length int64 // changed under the log's mu
}

// Log is an open log. One goroutine at a time may call Append, Sync and Seal; the rest
// is safe for concurrent use. Any failure of those but a full disk is final.
//
// A segment is synced before the next begins, and is never appended to by a later run.
type Log struct {
	fs           disk.FS
	dir          string
	segmentBytes int64

	// Owned by the goroutine that appends.
	last     Number
	previous int64    // the length of the last one that is sealed
	open     *segment // nil while the last is sealed
	unsynced bool
	failure  error

	mu       sync.Mutex
	segments []*segment
}

const nameForm, unfinished = "%012x.log", "next"

func (l *Log) path(n Number) string { return filepath.Join(l.dir, fmt.Sprintf(nameForm, n)) }

// Close closes the files, without syncing them.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		s.file.Close()
	}
}

func (l *Log) note(err error) error {
	if err != nil && !disk.IsFull(err) {
		l.failure = err
	}
	return err
}

// Append adds a record, and returns the place of its payload.
func (l *Log) Append(payload ...[]byte) (Place, error) {
	if l.open != nil && l.open.length >= l.segmentBytes {
		if _, err := l.Seal(); err != nil {
			return Place{}, err
		}
	}
	if l.failure != nil {
		return Place{}, l.failure
	}
	if l.open == nil {
		if err := l.note(l.begin()); err != nil {
			return Place{}, err
		}
	}
	s := l.open
	head, size := s.recordHeaderFor(payload)
	if err := l.note(s.file.Write(s.length, append([][]byte{head}, payload...)...)); err != nil {
		return Place{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.length, l.unsynced = s.length+size, true
	return Place{s.number, uint32(s.length - size + recordHeader)}, nil
}

// begin makes a segment. It has its name only once its header is durable.
func (l *Log) begin() (err error) {
	s := &segment{header: header{random.Uint64(), l.previous, time.Now()}, number: l.last + 1, length: firstRecord}
	s.path = l.path(s.number)
	temporary := filepath.Join(l.dir, unfinished)
	if s.file, err = l.fs.Open(temporary, disk.Create); err != nil {
		return err
	}
	if err = s.file.Write(0, s.encode(), make([]byte, firstRecord-headerSize)); err == nil {
		err = s.file.Sync()
	}
	if err == nil {
		err = l.fs.Rename(temporary, s.path)
	}
	if err == nil {
		err = l.fs.SyncDir(l.dir)
	}
	if err != nil {
		s.file.Close()
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments, l.open, l.last = append(l.segments, s), s, s.number
	return nil
}

// Sync makes every record durable.
func (l *Log) Sync() error {
	if l.failure != nil || !l.unsynced {
		return l.failure
	}
	l.unsynced = false
	return l.note(l.open.sync())
}

func (s *segment) sync() error {
	if err := s.file.Sync(); err != nil {
		return err
	}
	_ = s.file.Write(voucherOffset, withChecksum(le.AppendUint64(nil, uint64(s.length)))) // it only tells damage from a torn tail
	return nil
}

// Seal syncs the last segment and ends it, and returns its number.
func (l *Log) Seal() (Number, error) {
	if err := l.Sync(); err != nil {
		return 0, err
	}
	if l.open != nil {
		l.previous, l.open = l.open.length, nil
	}
	return l.last, nil
}

// Read reads a part of a record's payload, and does not check it.
func (l *Log) Read(into []byte, at Place) error {
	l.mu.Lock()
	i, found := slices.BinarySearchFunc(l.segments, at.Segment, func(s *segment, n Number) int { return cmp.Compare(s.number, n) })
	if !found {
		l.mu.Unlock()
		return fs.ErrClosed
	}
	s := l.segments[i]
	l.mu.Unlock()
	return disk.ReadPadded(s.file, into, int64(at.Offset))
}

// Damaged returns the error for a place that fails a check.
func (l *Log) Damaged(at Place) error {
	return disk.Damaged(l.path(at.Segment), "the record around byte %d is invalid", at.Offset)
}

// Drop deletes the sealed segments up to one. Open must never be asked for them again.
func (l *Log) Drop(through Number) {
	l.mu.Lock()
	n := 0
	for n < len(l.segments) && l.segments[n].number <= through {
		n++
	}
	dropped := slices.Clone(l.segments[:n])
	l.segments = slices.Delete(l.segments, 0, n)
	l.mu.Unlock()
	for _, s := range dropped {
		s.file.Close()
		_ = l.fs.Remove(s.path) // Open tries again
	}
}

// After describes the segments that follow one: their size, and when the first was begun.
func (l *Log) After(n Number) (bytes int64, begun time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range slices.Backward(l.segments) {
		if s.number > n {
			bytes, begun = bytes+s.length, s.begun
		}
	}
	return bytes, begun
}
