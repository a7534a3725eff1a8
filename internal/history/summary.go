package history

import (
	"cmp"
	"math"
	"slices"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/timeline"
)

// Span is points that follow one another with none missing.
type Span struct {
	First Moment `json:"first"`
	Last  Moment `json:"last"`
	// Cut, in a view, says that the points after Last were given up for another lineage.
	// Until it is searched for, only Last's number is exact, and its place is an upper bound.
	Cut bool `json:"-"`
	// Lost says that entries after it are missing, so that its points cannot be rebuilt.
	Lost bool `json:"lost,omitempty"`
}

// summary is what must be known of a stretch of the log without reading it. Those of
// two stretches add up to that of both.
type summary struct {
	Spans []Span       `json:"spans,omitempty"`
	Marks []placedMark `json:"marks,omitempty"`
	// Volumes has those of all layouts that were replaced, each at its largest. Releasing
	// one makes it begin afresh, as the log then holds all that it had.
	Volumes  []block.Volume   `json:"volumes,omitempty"`
	Released []block.VolumeID `json:"released,omitempty"`
	Forks    []fork           `json:"forks,omitempty"`
	// Breaks says that entries are missing, here or just before.
	Breaks bool `json:"breaks,omitempty"`

	// Began is the last batch that begins here, and Last the last entry.
	Began *beginning `json:"began,omitempty"`
	Last  *progress  `json:"last,omitempty"`
}

// fork is a batch that leads to another lineage, which has no earlier point after Common.
type fork struct {
	At     position       `json:"at"`
	Common timeline.Point `json:"common"`
}

type placedMark struct {
	Mark
	At position `json:"at"`
}

type beginning struct {
	At     position `json:"at"`
	Before Amount   `json:"before"`
	After  Amount   `json:"after"`
}

type progress struct {
	Sequence Sequence      `json:"sequence"`
	Next     block.Address `json:"next,omitempty"`
	Clock    time.Duration `json:"clock"`
	End      position      `json:"end"`
}

// add extends the summary by an entry between two positions.
func (s *summary) add(e *entry, at, end position) {
	s.Last = &progress{e.Sequence, e.next, e.clock, end}
	if !e.first {
		return
	}
	s.Began = &beginning{at, e.total, e.total.plus(e.Amount)}
	if e.breaks {
		s.lose()
	}
	if e.Point != 0 {
		s.addSpan(Span{First: e.moment(at), Last: e.moment(at)})
	}
	if events := e.Events; events != nil {
		if events.Common != nil {
			s.Forks = append(s.Forks, fork{at, *events.Common})
		}
		if events.Mark != nil {
			s.addMarks(placedMark{*events.Mark, at})
		}
		if events.Layout != nil {
			s.addVolumes(events.Layout.Volumes)
		}
		s.release(events.Released)
	}
}

// merge extends the summary by the next one, and shares no memory that either changes.
func (s *summary) merge(next *summary) {
	if next.Breaks {
		s.lose()
	}
	s.Forks = append(s.Forks, next.Forks...)
	for _, span := range next.Spans {
		s.addSpan(span)
	}
	s.addMarks(next.Marks...)
	s.release(next.Released)
	s.addVolumes(next.Volumes)
	s.Began, s.Last = cmp.Or(next.Began, s.Began), cmp.Or(next.Last, s.Last)
}

// addSpan joins spans that touch. A point comes twice if a catch-up leads back to it.
func (s *summary) addSpan(next Span) {
	if len(s.Spans) > 0 {
		last := &s.Spans[len(s.Spans)-1]
		forked := slices.ContainsFunc(s.Forks, func(f fork) bool { return last.Last.At <= f.At && f.At < next.First.At })
		if follows := next.First.Point - last.Last.Point; follows <= 1 && !forked && last.Lost == next.Lost {
			last.Last = next.Last
			return
		}
	}
	s.Spans = append(s.Spans, next)
}

// addMarks keeps the later place of a mark whose point comes twice.
func (s *summary) addMarks(marks ...placedMark) {
	for _, mark := range marks {
		if last := len(s.Marks) - 1; last >= 0 && s.Marks[last].Mark == mark.Mark {
			s.Marks = s.Marks[:last]
		}
		s.Marks = append(s.Marks, mark)
	}
}

func (s *summary) addVolumes(volumes []block.Volume) {
	for _, v := range volumes {
		i, found := slices.BinarySearchFunc(s.Volumes, v.ID, func(v block.Volume, id block.VolumeID) int { return cmp.Compare(v.ID, id) })
		if !found {
			s.Volumes = slices.Insert(s.Volumes, i, v)
		}
		s.Volumes[i].Size = max(s.Volumes[i].Size, v.Size)
	}
}

func (s *summary) release(ids []block.VolumeID) {
	s.Volumes = slices.DeleteFunc(s.Volumes, func(v block.Volume) bool { return slices.Contains(ids, v.ID) })
	s.Released = append(s.Released, ids...)
}

// lose notes that entries are missing here.
func (s *summary) lose() {
	s.Breaks = true
	for i := range s.Spans {
		s.Spans[i].Lost = true
	}
}

// kept returns the last point at a position that the present lineage has too.
func (s *summary) kept(at position) timeline.Point {
	kept := timeline.Point(math.MaxUint64)
	for _, f := range s.Forks {
		if f.At >= at {
			kept = min(kept, f.Common)
		}
	}
	return kept
}

// Branch is a span whose points after Common were given up for another lineage.
type Branch struct {
	Span
	Common timeline.Point
}

// lineage divides the spans into those of the present lineage, whose numbers are unique
// and in order, and the rest.
func (s *summary) lineage() (present []Span, branches []Branch) {
	for _, span := range s.Spans {
		kept := s.kept(span.Last.At)
		if kept < span.Last.Point {
			if !span.Lost {
				branches = append(branches, Branch{span, max(kept, span.First.Point-1)})
			}
			span.Last.Point, span.Cut = kept, true
		}
		if kept >= span.First.Point {
			present = append(present, span)
		}
	}
	return present, branches
}

// Intact returns the spans that are not lost, which are the newest.
func Intact(spans []Span) []Span {
	first := len(spans) - 1
	for first > 0 && !spans[first-1].Lost {
		first--
	}
	return spans[first:]
}
