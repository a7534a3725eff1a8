package history

import (
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

const segmentName = "%016x.log"

// shared is a file that views may go on reading after the log has dropped it.
type shared struct {
	disk.File
	path  string
	users int // guarded by the log's mu; the log is one
}

// segment is the entries from one position up to another. What its file holds past
// that end is a torn write. The log's mu guards what changes.
type segment struct {
	*shared
	start, end position
	// runs covers it in order, but for the newest entries of the segment that is being written.
	runs []*run
	// clock is that of its last entry.
	clock       time.Duration
	unmergeable bool
}

func (s *segment) bytes() int64 {
	total := int64(s.end - s.start)
	for _, r := range s.runs {
		total += r.bytes()
	}
	return total
}

// damage is an entry that fails its checks, or that rebuilds a block wrongly.
type damage struct {
	path     string
	offset   int64
	at       position
	mismatch block.Address
}

func (d *damage) Error() string {
	if d.mismatch != 0 {
		return fmt.Sprintf("the image has changed on disk at %v, to which %s refers", d.mismatch, d.path)
	}
	return fmt.Sprintf("%s fails its checksum at byte %d", d.path, d.offset)
}

func (d *damage) Unwrap() error { return disk.ErrDamaged }

func (s *segment) damagedAt(at position) *damage {
	return &damage{path: s.path, offset: int64(at - s.start), at: at}
}

// read returns the entry at a position, unpacked.
func (s *segment) read(at position) (*entry, error) {
	w := window{segment: s, ahead: 512}
	e, _, err := w.entry(at, disk.NoData)
	if disk.IsUnreadable(err) { // only a failure that lasts is damage
		e, _, err = w.entry(at, disk.NoData)
	}
	if disk.IsUnreadable(err) || err == nil && (e == nil || !e.unpack()) {
		return nil, s.damagedAt(at)
	}
	return e, err
}

// window reads a segment through a buffer.
type window struct {
	*segment
	ahead int
	from  position
	data  []byte
}

const scanAhead = 256 << 10

// bytesAt returns bytes that are valid until the next call. Past the file's end they are zeroes.
func (w *window) bytesAt(at position, length int) ([]byte, error) {
	if at < w.from || int(at-w.from)+length > len(w.data) {
		size := max(length, w.ahead)
		if cap(w.data) < size {
			w.data = make([]byte, size)
		}
		w.from, w.data = at, w.data[:size]
		if err := disk.ReadPadded(w.File, w.data, int64(at-w.start)); err != nil {
			w.data = nil
			return nil, err
		}
	}
	return w.data[at-w.from:][:length], nil
}

// entry returns the entry at a position and its encoding, or nil if none ends by a limit.
func (w *window) entry(at, limit position) (*entry, []byte, error) {
	header, err := w.bytesAt(at, headerBytes)
	if err != nil {
		return nil, nil, err
	}
	length := entryLength(header, at)
	if length == 0 || at+position(length) > limit {
		return nil, nil, nil
	}
	encoded, err := w.bytesAt(at, length)
	if err != nil {
		return nil, nil, err
	}
	if e, valid := parseEntry(encoded); valid {
		return e, encoded, nil
	}
	return nil, nil, nil
}

// scan visits the entries between two positions that are known to have been synced. Where
// one is damaged, it visits nil for all up to the next that is not.
func (s *segment) scan(from, to position, visit func(e *entry, at, end position) error) error {
	info, err := s.Info()
	if err != nil {
		return err
	}
	w := window{segment: s, ahead: int(min(scanAhead, to-from))}
	good := from // the end of what has been visited
	for at := from; at < min(to, s.start+position(info.Size)); {
		e, encoded, err := w.entry(at, to)
		if err != nil {
			return err
		}
		if e == nil {
			at++
			continue
		}
		if good < at {
			if err := visit(nil, good, at); err != nil {
				return err
			}
		}
		good = at + position(len(encoded))
		if err := visit(e, at, good); err != nil {
			return err
		}
		at = good
	}
	if good < to {
		return visit(nil, good, to)
	}
	return nil
}
