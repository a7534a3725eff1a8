package history

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"rmirror/internal/block"
)

// View is the history as it was at one instant. Nothing that it reads is deleted until
// it is closed. It is safe for concurrent use.
type View struct {
	log    *Log
	tip    tip
	runs   func() []*run
	files  []*shared
	closed sync.Once
	all    summary
	// recent has the states from the tip on, which no entry describes yet.
	recent []Moment
	spans  []Span

	// Branches lists what was given up for the present lineage, and can still be restored.
	Branches []Branch
	// Bytes is the size of the history on disk.
	Bytes int64
	// Damage, unless nil, is the newest that a read has come upon.
	Damage *Damage
}

// View returns a view, without any I/O. Extend must be called before it is used.
func (l *Log) View() *View {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := &View{log: l, tip: l.tip, files: filesOf(l.segments, nil), all: l.summary(), Bytes: l.bytes(), Damage: l.damage}
	for _, file := range v.files {
		file.users++
	}
	var runs []*run
	for _, s := range l.segments {
		runs = append(runs, s.runs...)
	}
	fresh, active := l.fresh, l.active
	v.runs = sync.OnceValue(func() []*run {
		if fresh == nil {
			return runs
		}
		return append(runs, fresh.finish(active))
	})
	return v
}

// Close lets go of the files. It may be called again, and reads that are under way may fail.
func (v *View) Close() { v.closed.Do(func() { v.log.release(v.files) }) }

// Sequence returns the batch after which the view's entries end, or 0.
func (v *View) Sequence() Sequence { return v.tip.sequence }

// Extend adds the batches that are not recorded yet, and last a head for the newest state.
// Unless the first follows the view's entries, the points of those are lost.
func (v *View) Extend(heads []Head) {
	total := v.tip.total
	for i, head := range heads {
		e := &entry{Head: head, first: true, breaks: i == 0 && head.Sequence != v.tip.sequence+1, total: total}
		at := v.tip.end + position(i)
		v.all.add(e, at, at)
		v.recent, total = append(v.recent, e.moment(at)), total.plus(head.Amount)
	}
	v.spans, v.Branches = v.all.lineage()
}

// Recent returns which of the heads given to Extend describes a moment, if one does.
func (v *View) Recent(m Moment) (index int, found bool) {
	return int(m.At - v.tip.end), m.At >= v.tip.end
}

// Volumes lists the volumes of all layouts that have been replaced, and of one more.
func (v *View) Volumes(present block.Layout) block.Layout {
	all := summary{Volumes: slices.Clone(v.all.Volumes)}
	all.addVolumes(present.Volumes)
	return block.Layout{Volumes: all.Volumes}
}

// Marks lists the marks that can be restored, oldest first: those of the present lineage,
// or else those of the branches.
func (v *View) Marks(diverged bool) (marks []Mark) {
	oldest := Intact(v.all.Spans)[0].First
	for _, m := range v.all.Marks {
		if diverged == (m.Point > v.all.kept(m.At)) && m.At >= oldest.At {
			marks = append(marks, m.Mark)
		}
	}
	return marks
}

// Outline lists the spans without any I/O, so that the end of one that is Cut is not exact.
func (v *View) Outline() []Span { return v.spans }

// Spans lists the spans of the present lineage, oldest first.
func (v *View) Spans() ([]Span, error) {
	spans := slices.Clone(v.spans)
	for i, s := range spans {
		if !s.Cut || s.Lost {
			continue
		}
		last, err := v.search(s, func(m Moment) bool { return m.Point <= s.Last.Point })
		if _, damaged := errors.AsType[*Damage](err); damaged {
			spans[i].Lost = true
		} else if spans[i].Last = last; err != nil {
			return nil, err
		}
	}
	return spans, nil
}

// next returns the first entry from a position on, and before the tip, that a key lists.
func (v *View) next(key block.Address, from position) (s *segment, at position, err error) {
	for _, r := range v.runs() {
		if r.end <= from {
			continue
		}
		c := cursor{run: r, cache: v.log.cache}
		if c.seek(pair{key, from}); c.err != nil {
			return nil, 0, c.err
		}
		if c.valid() && c.pair().key == key && c.pair().at < v.tip.end {
			return r.segment, c.pair().at, nil
		}
	}
	return nil, 0, nil
}

func (v *View) entry(s *segment, at position) (*entry, error) {
	if hit, found := v.log.cache.get(s.shared, int64(at)); found {
		return hit.entry, nil
	}
	e, err := s.read(at)
	if err == nil {
		const versionBytes = 24
		v.log.cache.put(s.shared, int64(at), cached{entry: e, bytes: len(e.payload) + len(e.versions)*versionBytes + 512})
	}
	return e, err
}

// momentFrom returns the first moment from a position on. Past the newest, its point is 0.
func (v *View) momentFrom(from position) (Moment, error) {
	s, at, err := v.next(pointKey, from)
	if err != nil {
		return Moment{}, err
	}
	if s != nil {
		e, err := v.entry(s, at)
		if err != nil {
			return Moment{}, err
		}
		return e.moment(at), nil
	}
	for _, m := range v.recent {
		if m.At >= from && m.Point != 0 {
			return m, nil
		}
	}
	return Moment{}, nil
}

// search returns the last moment of a span that is early enough, as its first must be.
// It passes over damage, unless no later moment is early enough.
func (v *View) search(s Span, early func(Moment) bool) (Moment, error) {
	best, failure := s.First, error(nil)
	for low, high := s.First.At+1, s.Last.At; low <= high; {
		middle := low + (high-low)/2
		m, err := v.momentFrom(middle)
		if d, damaged := errors.AsType[*damage](err); damaged {
			if d.at > high {
				high = middle - 1
			} else {
				low, failure = max(d.at, middle)+1, err
			}
			continue
		}
		switch {
		case err != nil:
			return Moment{}, err
		case m.Point != 0 && m.At <= high && early(m):
			low, best, failure = m.At+1, m, nil
		default:
			high = middle - 1
		}
	}
	return best, v.explain(failure)
}

// Damage is a part of the history that fails its checks. Only older points can need it.
type Damage struct {
	*damage
	// Safe is the oldest point that is after it.
	Safe Moment
}

func (d *Damage) Error() string {
	return fmt.Sprintf("the history is damaged before %s, which restores, as do all newer points: %v", describe(d.Safe, nil), d.damage)
}

// explain finds the points that damage spares, and leaves it for later views to report.
func (v *View) explain(err error) error {
	found, damaged := errors.AsType[*damage](err)
	if !damaged {
		return err
	}
	d := &Damage{damage: found}
	for from := found.at + 1; ; {
		d.Safe, err = v.momentFrom(from)
		later, damaged := errors.AsType[*damage](err)
		if !damaged {
			break
		}
		from = max(from, later.at) + 1
	}
	if err != nil {
		return err
	}
	l := v.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if (l.damage == nil || l.damage.at < d.at) && len(l.segments) > 0 && d.at >= l.segments[0].start {
		l.damage = d
	}
	return d
}

// Check reads every entry, and returns the newest damage, or nil.
func (v *View) Check(progress func(done, total int64) error) (*Damage, error) {
	var newest error
	runs := v.runs()
	for _, r := range runs {
		err := r.segment.scan(r.start, r.end, func(e *entry, at, end position) error {
			if e == nil {
				newest = &damage{path: r.segment.path, offset: int64(at - r.segment.start), at: end - 1}
			}
			return nil
		})
		if err == nil {
			err = progress(int64(r.end-runs[0].start), int64(runs[len(runs)-1].end-runs[0].start))
		}
		if err != nil {
			return nil, err
		}
	}
	err := v.explain(newest)
	if d, damaged := errors.AsType[*Damage](err); damaged {
		return d, nil
	}
	return nil, err
}
