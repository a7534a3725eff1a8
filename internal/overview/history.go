package overview

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/units"
)

const (
	// HistoryRows is the most rows of activity to ask for.
	HistoryRows = 90
	// maxMarks bounds the marks that are shown, which are the newest.
	maxMarks = 12
)

// History is a time line of what a site can restore. Places on it run from 0 to 1.
type History struct {
	// Reach says how far back it goes, or why that is not known.
	Reach string `json:"reach"`
	Start string `json:"start,omitempty"`
	End   string `json:"end,omitempty"`
	// Bars are the changes in equal spans of time, as shares of the largest, which TopLabel names.
	Bars     []float32 `json:"bars,omitempty"`
	TopLabel string    `json:"top_label,omitempty"`
	Gaps     []Gap     `json:"gaps,omitempty"`
	// Marks are oldest first.
	Marks []Mark `json:"marks,omitempty"`
}

// Gap is a time with no point to restore.
type Gap struct {
	From float64 `json:"from"`
	To   float64 `json:"to"`
}

// Mark is a point with a name.
type Mark struct {
	Name  string  `json:"name"`
	When  string  `json:"when"`
	Place float64 `json:"place"`
}

// AddHistories reads the histories of the mirrored groups that are shown in full.
func (s Site) AddHistories(read func(group string) (report.History, error)) {
	for i := range s.Groups {
		g := &s.Groups[i]
		if !g.keepsHistory {
			continue
		}
		if h, err := read(g.Name); err != nil {
			g.History = &History{Reach: fmt.Sprintf("The history cannot be read: %v.", err)}
		} else {
			g.History = timeLine(h)
		}
	}
}

func timeLine(h report.History) *History {
	shown := &History{Reach: fmt.Sprintf("It can restore the %s from point %d to point %d",
		units.Seconds(h.Newest.Time.Sub(h.Oldest.Time).Seconds()), h.Oldest.Point, h.Newest.Point)}
	if len(h.Gaps) > 0 {
		shown.Reach += fmt.Sprintf(", but for the gaps that outages left (%d)", len(h.Gaps))
	}
	if shown.Reach += "."; len(h.Marks) > maxMarks {
		shown.Reach += fmt.Sprintf(" The newest %d of %d marks are shown; rmirror history lists all.", maxMarks, len(h.Marks))
	}
	start, end := h.Oldest.Time, h.Newest.Time
	if rows := h.Activity; len(rows) > 0 {
		start, end = rows[0].From, rows[len(rows)-1].To
		changed := func(row report.Activity) int64 { return row.WrittenBytes + row.DiscardedBytes }
		most := changed(slices.MaxFunc(rows, func(a, b report.Activity) int { return cmp.Compare(changed(a), changed(b)) }))
		for _, row := range rows {
			shown.Bars = append(shown.Bars, float32(changed(row))/float32(max(most, 1)))
		}
		shown.TopLabel = fmt.Sprintf("%s changed in %s", units.Size(most), units.Seconds(rows[0].To.Sub(start).Seconds()))
	}
	shown.Start, shown.End = clock(start), clock(end)
	place := func(at time.Time) float64 {
		return min(max(float64(at.Sub(start))/float64(max(end.Sub(start), 1)), 0), 1)
	}
	for _, gap := range h.Gaps[max(len(h.Gaps)-HistoryRows, 0):] {
		shown.Gaps = append(shown.Gaps, Gap{place(gap.After.Time), place(gap.Before.Time)})
	}
	for _, m := range h.Marks[max(len(h.Marks)-maxMarks, 0):] {
		shown.Marks = append(shown.Marks, Mark{m.Name, fmt.Sprintf("point %d (%s)", m.Point, clock(m.Time)), place(m.Time)})
	}
	return shown
}
