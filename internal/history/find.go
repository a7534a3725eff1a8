package history

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"rmirror/internal/disk"
	"rmirror/internal/point"
	"rmirror/internal/timeline"
)

// ErrNoSuchPoint is the cause of every refusal of a point that the history does not have.
var ErrNoSuchPoint = errors.New("this site has no point")

func describe(m Moment, zone *time.Location) string { return point.Describe(m.Point, m.Stamp, zone) }

// Find returns the moment that a user means, with a number, a mark or a time.
func (v *View) Find(spec point.Spec) (Moment, error) {
	spans, err := v.Spans()
	if err != nil {
		return Moment{}, err
	}
	f := finder{v, spans, spec}
	switch {
	case spec.Mark != "":
		return f.byMark()
	case len(spec.Times) > 1:
		return Moment{}, f.ambiguousTime()
	case len(spec.Times) == 1:
		return f.byTime(spec.Times[0])
	}
	return f.byNumber(spec.Number)
}

// finder answers one question. Its messages are in the zone of the question.
type finder struct {
	*View
	spans []Span
	spec  point.Spec
}

func (f finder) describe(m Moment) string { return describe(m, f.spec.Zone()) }

func (f finder) newest() Moment { return f.spans[len(f.spans)-1].Last }

func (f finder) oldest() Moment { return Intact(f.spans)[0].First }

func (f finder) refuse(format string, args ...any) error {
	return fmt.Errorf("%w %s: %s", ErrNoSuchPoint, f.spec.Quote(), fmt.Sprintf(format, args...))
}

func (f finder) byNumber(number timeline.Point) (Moment, error) {
	if number > f.newest().Point && !f.spec.Diverged {
		return Moment{}, f.refuse("the newest is %s", f.describe(f.newest()))
	}
	return f.last(func(m Moment) bool { return m.Point <= number }, func(m Moment) bool { return m.Point == number })
}

// byTime returns the state that the group was in at a time: the last point sealed by then.
func (f finder) byTime(t time.Time) (Moment, error) {
	if t.After(time.Now()) && t.After(f.newest().Stamp.Time().Add(time.Millisecond)) {
		return Moment{}, f.refuse("that is in the future; the newest is %s", f.describe(f.newest()))
	}
	exact := func(m Moment) bool { return t.Sub(m.Stamp.Time()) < time.Millisecond }
	found, err := f.last(func(m Moment) bool { return !m.Stamp.Time().After(t) }, exact)
	if err != nil || exact(found) || t.After(time.Now()) {
		return found, err
	}
	// Stamps never fall, so one step of the primary's clock into the future hides when all later points were sealed.
	const skew = time.Minute
	if next, _ := f.momentFrom(found.At + 1); time.Until(next.Stamp.Time()) > skew { // damage shows in the reads that need the entry
		return Moment{}, f.refuse("the primary's clock ran ahead between %s and %s, so give a number or a mark; the newest is point %d",
			f.describe(found), f.describe(next), f.newest().Point)
	}
	return found, nil
}

// last returns the last moment that is early enough. Before a gap, it must also be exact.
func (f finder) last(early, exact func(Moment) bool) (Moment, error) {
	if f.spec.Diverged {
		return f.lastDiverged(early, exact)
	}
	i := len(f.spans) - 1
	for i >= 0 && !early(f.spans[i].First) {
		i--
	}
	if i < 0 {
		return Moment{}, f.refuse("that is before the history begins; the oldest is %s", f.describe(f.oldest()))
	}
	s := f.spans[i]
	switch {
	case s.Lost:
		return Moment{}, fmt.Errorf("the history is %w after %s; the oldest that restores is %s", disk.ErrDamaged, f.spec.Quote(), f.describe(f.oldest()))
	case !early(s.Last):
		return f.search(s, early)
	case i+1 < len(f.spans) && f.spans[i+1].First.Point > s.Last.Point+1 && !exact(s.Last):
		return Moment{}, f.refuse("that is in a gap, which a catch-up left; the nearest are %s and %s", f.describe(s.Last), f.describe(f.spans[i+1].First))
	}
	return s.Last, nil
}

// lastDiverged is last for the branches, of which the newest that has the point wins.
func (f finder) lastDiverged(early, exact func(Moment) bool) (Moment, error) {
	known := "no point was given up for another lineage"
	for _, b := range slices.Backward(f.Branches) {
		switch known = "a branch ends at " + f.describe(b.Last) + ", and history lists them"; {
		case !early(b.First):
		case !early(b.Last):
			return f.search(b.Span, early)
		case exact(b.Last):
			return b.Last, nil
		}
	}
	return Moment{}, f.refuse("%s", known)
}

func (f finder) ambiguousTime() error {
	var meanings []string
	for _, t := range f.spec.Times {
		meaning := t.Format(time.RFC3339)
		if m, err := f.byTime(t); err == nil {
			meaning += ", which is " + describe(m, t.Location())
		}
		meanings = append(meanings, meaning)
	}
	return fmt.Errorf("that time is ambiguous, as the clocks change then; say %s. The history reaches from %s to %s",
		strings.Join(meanings, ", or "), f.describe(f.oldest()), f.describe(f.newest()))
}

func (f finder) byMark() (Moment, error) {
	const listed = 5
	named := slices.DeleteFunc(f.Marks(f.spec.Diverged), func(m Mark) bool { return m.Name != f.spec.Mark })
	switch {
	case len(named) == 1 && f.spec.Diverged: // branches may share its number
		return f.lastDiverged(func(m Moment) bool { return m.Stamp <= named[0].Stamp }, func(m Moment) bool { return m.Stamp == named[0].Stamp })
	case len(named) == 1:
		return f.byNumber(named[0].Point)
	case len(named) == 0 && !f.spec.Diverged && slices.ContainsFunc(f.Marks(true), func(m Mark) bool { return m.Name == f.spec.Mark }):
		return Moment{}, f.refuse("it was given up for another lineage, and restores as %s%s", point.DivergedPrefix, f.spec.Mark)
	}
	var choices []string
	if len(named) > 1 {
		for _, m := range named[max(0, len(named)-listed):] {
			choices = append(choices, point.Describe(m.Point, m.Stamp, nil))
		}
		return Moment{}, fmt.Errorf("the mark %s is ambiguous, as %d points have it; give the number of one, such as %s", f.spec.Mark, len(named), strings.Join(choices, " or "))
	}
	known, marks := "there are no marks", f.Marks(f.spec.Diverged)
	for _, m := range marks[max(0, len(marks)-listed):] {
		choices = append(choices, fmt.Sprintf("%s (point %d)", m.Name, m.Point))
		known = "the newest marks are " + strings.Join(choices, ", ")
	}
	return Moment{}, f.refuse("%s, and the history reaches from %s to %s", known, f.describe(f.oldest()), f.describe(f.newest()))
}

// Before returns the last moment that was sealed before a time, or else the oldest. In a
// gap that is the one before it, and at damage the one after it.
func (v *View) Before(spans []Span, t time.Time) (Moment, error) {
	early := func(m Moment) bool { return m.Stamp.Time().Before(t) }
	for _, s := range slices.Backward(spans) {
		if early(s.Last) {
			return s.Last, nil
		}
		if early(s.First) {
			m, err := v.search(s, early)
			if d, damaged := errors.AsType[*Damage](err); damaged {
				return d.Safe, nil
			}
			return m, err
		}
	}
	return spans[0].First, nil
}
