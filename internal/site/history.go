package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/store"
)

// MaxRows bounds the rows of a history's activity.
const MaxRows = 1000

// Period says which activity to list. The zero value is all of it, in about 30 rows.
type Period struct {
	From time.Time `json:"from,omitzero"`
	To   time.Time `json:"to,omitzero"`
	// Rows is the most that the time is cut into.
	Rows int `json:"rows,omitempty"`
	// Check has every entry of the history read and checked.
	Check func(report.Progress) `json:"-"`
}

// History lists what this site can restore of a group.
func (s *Site) History(ctx context.Context, name string, period Period) (report.History, error) {
	r, err := s.read(ctx, name)
	if err != nil {
		return report.History{}, err
	}
	h, err := r.history(ctx, period)
	h.LimitBytes, h.LimitSeconds = s.stores.Limits.History.Bytes, s.stores.Limits.History.Window.Seconds()
	return h, err
}

// StoppedHistory is History for a site that no daemon has open, and so has no limits.
func StoppedHistory(ctx context.Context, fsys disk.FS, dir, name string, period Period) (report.History, error) {
	r, err := readStopped(fsys, dir, name)
	if err != nil {
		return report.History{}, err
	}
	return r.history(ctx, period)
}

func (r reading) history(ctx context.Context, period Period) (report.History, error) {
	defer r.release()
	h, err := r.listHistory(ctx, period)
	if err != nil {
		err = cmp.Or(r.Err(), err) // a store that ends closes its files
	}
	return h, err
}

func (r reading) listHistory(ctx context.Context, period Period) (report.History, error) {
	view, err := r.History()
	if err != nil {
		return report.History{}, err
	}
	defer view.Close()
	if period.Check != nil {
		view.Damage, err = view.Check(func(done, total int64) error {
			period.Check(report.Progress{Done: done, Total: total})
			return context.Cause(ctx)
		})
	}
	spans, spansErr := view.Spans()
	if err = cmp.Or(err, spansErr); err != nil {
		return report.History{}, err
	}
	h := report.History{Group: r.Identity().Name, Bytes: view.Bytes}
	spans, h.Damage = intact(spans, view.Damage)
	h.Oldest, h.Newest, h.Gaps = momentOf(spans[0].First), momentOf(spans[len(spans)-1].Last), gaps(spans)
	for _, b := range view.Branches {
		h.Branches = append(h.Branches, report.Branch{Common: b.Common, Last: momentOf(b.Last)})
	}
	h.Marks = r.marks(view)
	h.Activity, err = activity(view, spans, period)
	return h, err
}

// marks lists them as --at takes them.
func (r reading) marks(view *history.View) []report.Mark {
	marks := []report.Mark{}
	for _, m := range view.Marks(false) {
		marks = append(marks, report.Mark{Name: m.Name, Moment: report.MomentOf(m.Point, m.Stamp)})
	}
	for _, m := range view.Marks(true) {
		marks = append(marks, report.Mark{Name: point.DivergedPrefix + m.Name, Moment: report.MomentOf(m.Point, m.Stamp)})
	}
	if kept := r.Diverged(); len(kept) > 0 {
		last := kept[len(kept)-1]
		marks = append(marks, report.Mark{Name: point.Diverged, Moment: report.MomentOf(last.Point, last.Stamp)})
	}
	slices.SortStableFunc(marks, func(a, b report.Mark) int { return a.Time.Compare(b.Time) })
	return marks
}

func momentOf(m history.Moment) report.Moment { return report.MomentOf(m.Point, m.Stamp) }

// intact returns the spans that can be restored, and what is known of damage.
func intact(spans []history.Span, found *history.Damage) (_ []history.Span, damage string) {
	whole := history.Intact(spans)
	if first := whole[0].First; len(whole) < len(spans) {
		damage = fmt.Sprintf("the history is damaged before %s, and no older point restores", point.Describe(first.Point, first.Stamp, nil))
	}
	if found != nil && found.Safe.Point > whole[0].First.Point {
		damage = found.Error()
	}
	return whole, damage
}

func gaps(spans []history.Span) []report.Gap {
	gaps := []report.Gap{}
	for i, next := range spans[1:] {
		if next.First.Point > spans[i].Last.Point+1 {
			gaps = append(gaps, report.Gap{After: momentOf(spans[i].Last), Before: momentOf(next.First)})
		}
	}
	return gaps
}

// activity cuts a period into rows of a round length. Each point has the running totals,
// so a row costs one search, however many points it holds.
func activity(view *history.View, spans []history.Span, period Period) ([]report.Activity, error) {
	if period.Rows < 0 || period.Rows > MaxRows {
		return nil, fmt.Errorf("the history is listed in at most %d rows", MaxRows)
	}
	from, to := spans[0].First.Stamp.Time(), spans[len(spans)-1].Last.Stamp.Time()
	if period.From.After(from) {
		from = period.From
	}
	if !period.To.IsZero() && period.To.Before(to) {
		to = period.To
	}
	rows := []report.Activity{}
	if !from.Before(to) {
		return rows, nil
	}
	step := roundStep(to.Sub(from) / time.Duration(max(1, cmp.Or(period.Rows, 30)-1)))
	from = from.Truncate(step)
	before, err := view.Before(spans, from)
	for ; err == nil && !from.After(to); from = from.Add(step) {
		var last history.Moment
		last, err = view.Before(spans, from.Add(step))
		amount := last.Total.Minus(before.Total)
		rows = append(rows, report.Activity{From: from, To: from.Add(step), Point: before.Point, Points: uint64(max(last.Point, before.Point) - before.Point),
			WrittenBytes: amount.Written, DiscardedBytes: amount.Discarded})
		before = last
	}
	return rows, err
}

// roundStep returns the first length that is round on a clock, and longer than least.
func roundStep(least time.Duration) time.Duration {
	const day = 24 * time.Hour
	for _, scale := range []struct {
		unit  time.Duration
		steps []int
	}{
		{time.Millisecond, []int{1, 2, 5, 10, 20, 50, 100, 200, 500}},
		{time.Second, []int{1, 2, 5, 10, 15, 30}},
		{time.Minute, []int{1, 2, 5, 10, 15, 30}},
		{time.Hour, []int{1, 2, 3, 6, 12}},
	} {
		for _, step := range scale.steps {
			if length := time.Duration(step) * scale.unit; length > least {
				return length
			}
		}
	}
	return max(least, least.Truncate(day)+day) // the sum may overflow
}

// reportPast adds a group's window and its snapshots to its status. It reads no file.
func (s *Site) reportPast(g *group, into *report.Group) {
	for _, d := range g.Drills() {
		into.Snapshots = append(into.Snapshots, describeDrill(d))
	}
	limits := s.stores.Limits.History
	view, err := g.History()
	if errors.Is(err, store.ErrNoPoint) {
		return
	}
	defer view.Close()
	if limits.Window == 0 || g.primary != nil && view.Bytes == 0 {
		return
	}
	spans, damage := intact(view.Outline(), view.Damage)
	into.History = &report.Window{
		Oldest: momentOf(spans[0].First), Bytes: view.Bytes, LimitBytes: limits.Bytes, LimitSeconds: limits.Window.Seconds(),
		Marks: len(view.Marks(false)), Gaps: len(gaps(spans)), Damage: damage,
	}
}
