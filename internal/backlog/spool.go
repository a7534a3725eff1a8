package backlog

import (
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/timeline"
)

// spool indexes the batches that are kept. Their points are consecutive and end at
// the last one published; those in segments come first. Backlog.mu guards it, and
// it does no I/O.
type spool struct {
	site     *Site
	entries  []entry
	spilled  int   // how many entries are in segments
	memory   int64 // of the others
	written  int64 // by all entries so far
	segments []*segment
	// appendable says that the last segment was made in this run, and writing that a
	// write to it is under way.
	appendable, writing bool
	// retired segments are deleted once the saved backlog no longer names them.
	retired []*segment
}

func (s *spool) charge(bytes int) {
	s.memory += int64(bytes)
	s.site.used.Add(int64(bytes))
}

// unload lets go of an entry's memory, if it has any.
func (s *spool) unload(e entry) {
	s.charge(-e.encoded.memory())
	e.encoded.Release()
}

func (s *spool) add(e entry) {
	e.before = s.written
	s.written += e.bytes
	s.entries = append(s.entries, e)
	if s.charge(e.encoded.memory()); e.segment != nil {
		s.spilled++
	}
}

// after returns the entries after a point.
func (s *spool) after(point timeline.Point) []entry {
	if len(s.entries) == 0 || point < s.entries[0].point {
		return s.entries
	}
	return s.entries[min(int(point-s.entries[0].point)+1, len(s.entries)):]
}

// upTo returns the other entries.
func (s *spool) upTo(point timeline.Point) []entry {
	return s.entries[:len(s.entries)-len(s.after(point))]
}

// lacking returns when the oldest change after a point arrived, and the bytes written since.
func (s *spool) lacking(point timeline.Point) (since time.Time, bytes int64) {
	if entries := s.after(point); len(entries) > 0 {
		return entries[0].opened, s.written - entries[0].before
	}
	return time.Time{}, 0
}

// changedAfter returns at least the blocks that the entries after a point change.
func (s *spool) changedAfter(point timeline.Point) (*block.Set, error) {
	changed := new(block.Set)
	var merged *segment
	for _, e := range s.after(point) {
		switch {
		case e.segment == nil:
			outline, _, err := batch.ReadOutline(e.encoded.Bytes)
			if err != nil {
				return nil, err
			}
			s.site.note(changed, outline.Zeroed, outline.Written)
		case e.segment != merged:
			merged = e.segment
			changed.Merge(&merged.changed)
		}
	}
	changed.Coarsen(s.site.SetMemory)
	return changed, nil
}

// trim drops the entries up to a point, and retires the segments that are left empty.
func (s *spool) trim(upTo timeline.Point) {
	dropped := len(s.upTo(upTo))
	for _, e := range s.entries[:dropped] {
		s.unload(e)
	}
	clear(s.entries[:dropped])
	s.entries, s.spilled = s.entries[dropped:], max(0, s.spilled-dropped)
	for len(s.segments) > 0 {
		oldest := s.segments[0]
		if s.spilled > 0 && s.entries[0].segment == oldest || s.writing && len(s.segments) == 1 {
			return
		}
		s.segments, s.retired = s.segments[1:], append(s.retired, oldest)
	}
}

func (s *spool) oldestInMemory() (entry, bool) {
	if s.spilled == len(s.entries) {
		return entry{}, false
	}
	return s.entries[s.spilled], true
}

func (s *spool) diskBytes() (total int64) {
	for _, segment := range s.segments {
		total += segment.length
	}
	return total
}

// writable returns the segment to write to next, or nil if a new one must begin.
func (s *spool) writable(segmentBytes int64) *segment {
	if last := len(s.segments) - 1; last >= 0 && s.appendable && s.segments[last].length < segmentBytes {
		s.writing = true
		return s.segments[last]
	}
	return nil
}

func (s *spool) begin(next *segment) {
	s.segments, s.appendable, s.writing = append(s.segments, next), true, true
}

// moved records that an entry has been written to a segment, unless it was dropped meanwhile.
func (s *spool) moved(e entry, to *segment, outline batch.Outline) {
	if oldest, found := s.oldestInMemory(); !found || oldest.point != e.point {
		return
	}
	moved := &s.entries[s.spilled]
	moved.encoded, moved.segment = nil, to
	moved.offset, moved.end = to.length, to.length+recordSize+int64(len(e.encoded.Bytes))
	to.length, to.dirty = moved.end, true
	s.site.note(&to.changed, outline.Zeroed, outline.Written)
	s.spilled++
	s.unload(e)
}
