package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/daemon"
	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/site"
	"rmirror/internal/timeline"
	"rmirror/internal/units"
)

var historyCommand = &cli.Command{
	Name:      "history",
	Usage:     "list what this site can restore",
	ArgsUsage: "VG",
	Description: `Shows the window, its gaps, the marks, and how much was written when. To undo a mass
overwrite, find the row in which it starts, and restore that row's point. It also works
with the daemon stopped.

Examples:
  rmirror history db
  rmirror history --from 14:00 --to 14:10 db`,
	Flags: []cli.Flag{
		&cli.StringFlag{Name: "from", Usage: "list the writes from `TIME` on"},
		&cli.StringFlag{Name: "to", Usage: "list the writes up to `TIME`"},
		&cli.IntFlag{Name: "rows", Value: 30, Usage: "cut the time into at most `N` rows"},
		switchFlag("check", "read all of the history, and exit with 3 if it is damaged"),
		jsonFlag,
	},
	Action: func(c *cli.Context) error {
		request, requestErr := historyRequest(c)
		dir, dirErr := siteDir(c)
		if err := cmp.Or(requestErr, dirErr); err != nil {
			return err
		}
		update, done := func(report.Progress) {}, func() {}
		if request.Check {
			update, done = progressBar("checking")
		}
		h, err := daemon.History(c.Context, dir, request, control.Watcher{Progress: update})
		if done(); err != nil {
			return err
		}
		err = show(c, h, func() { printHistory(c, h) })
		if err == nil && request.Check && h.Damage != "" {
			return exitError{errors.New(h.Damage), exitProblem}
		}
		return err
	},
}

func historyRequest(c *cli.Context) (control.HistoryRequest, error) {
	group, groupErr := groupArgument(c)
	from, fromErr := parsed(c, "from", parseTime)
	to, toErr := parsed(c, "to", parseTime)
	r := control.HistoryRequest{Group: group, Check: c.Bool("check"), Period: site.Period{From: from, To: to, Rows: c.Int("rows")}}
	switch err := cmp.Or(groupErr, fromErr, toErr); {
	case err != nil:
		return r, err
	case r.Period.Rows < 2 || r.Period.Rows > site.MaxRows:
		return r, usageError(fmt.Errorf("--rows must be between 2 and %d", site.MaxRows))
	case !to.IsZero() && to.Before(from):
		return r, usageError(errors.New("--to is before --from"))
	}
	return r, nil
}

func parseTime(text string) (time.Time, error) {
	spec, err := point.Parse(text, time.Now())
	switch {
	case err != nil:
		return time.Time{}, err
	case len(spec.Times) == 0:
		return time.Time{}, fmt.Errorf("%.40q is no time; write one such as 14:05 or \"5m ago\"", text)
	case len(spec.Times) > 1:
		return time.Time{}, fmt.Errorf("the clocks change then; write %s", spec)
	}
	return spec.Times[0], nil
}

func describeMoment(m report.Moment) string {
	return point.Describe(m.Point, timeline.Stamp(m.Time.UnixNano()), nil)
}

func printHistory(c *cli.Context, h report.History) {
	if h.Oldest.Point == h.Newest.Point {
		say(c, "%s: only the newest, %s, can be restored here", h.Group, describeMoment(h.Newest))
		say(c, "  older points are kept by mirrors, for as long as their --history and --history-size say")
	} else {
		say(c, "%s: from %s to %s", h.Group, describeMoment(h.Oldest), describeMoment(h.Newest))
		say(c, "  the history takes %s%s", units.Size(h.Bytes), describeLimits(h.LimitBytes, h.LimitSeconds))
	}
	for _, gap := range h.Gaps {
		say(c, "  gap: a catch-up left out the points between %s and %s", describeMoment(gap.After), describeMoment(gap.Before))
	}
	for _, b := range h.Branches {
		say(c, "  diverged: points %d to %s were given up for another lineage, and restore as %sPOINT", b.Common+1, strings.TrimPrefix(describeMoment(b.Last), "point "), point.DivergedPrefix)
	}
	if h.Damage != "" {
		say(c, "  PROBLEM: %s", h.Damage)
	}
	if len(h.Marks) > 0 {
		rows := [][]string{{"MARK", "POINT", "TIME"}}
		for _, m := range h.Marks {
			rows = append(rows, []string{m.Name, fmt.Sprint(m.Point), m.Time.Local().Format(timeFormat)})
		}
		say(c, "")
		printTable(c.App.Writer, "", rows)
	}
	if len(h.Activity) > 0 {
		say(c, "")
		printActivity(c, h.Activity)
	}
}

func describeLimits(bytes int64, seconds float64) string {
	if seconds == 0 {
		return ""
	}
	return fmt.Sprintf(" (limits: %s, %s)", units.Seconds(seconds), units.Size(bytes))
}

func printActivity(c *cli.Context, activity []report.Activity) {
	const width = 40
	most := slices.MaxFunc(activity, func(a, b report.Activity) int { return cmp.Compare(a.WrittenBytes, b.WrittenBytes) }).WrittenBytes
	format := timeFormat
	if activity[0].To.Sub(activity[0].From) >= time.Second {
		format = strings.Replace(format, ".000", "", 1)
	}
	rows := [][]string{{"FROM", "AFTER POINT", "DISCARDED", "WRITTEN", ""}}
	quiet := func(a report.Activity) bool { return a.WrittenBytes+a.DiscardedBytes == 0 }
	for i, a := range activity {
		if i > 0 && quiet(a) && quiet(activity[i-1]) {
			continue
		}
		bar := strings.Repeat("#", int(float64(a.WrittenBytes)/float64(max(1, most))*width+0.5))
		rows = append(rows, []string{a.From.Local().Format(format), fmt.Sprint(a.Point), units.Size(a.DiscardedBytes), units.Size(a.WrittenBytes), bar})
	}
	printTable(c.App.Writer, "", rows)
}
