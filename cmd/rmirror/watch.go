package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"rmirror/internal/control"
	"rmirror/internal/monitor"
	"rmirror/internal/overview"
	"rmirror/internal/report"
	"rmirror/internal/site"
)

const watchEvery, historyColumns = time.Second, 60

// watchStatus draws the dashboard on a terminal until it is interrupted. Once the daemon
// has answered, it outlasts a restart.
func watchStatus(c *cli.Context) error {
	trend := &overview.Trend{Step: watchEvery}
	for first := true; ; first = false {
		status, err := siteStatus(c, c.Args().Slice()...)
		if c.Err() != nil {
			return nil
		} else if err != nil && first {
			return err
		}
		var shown overview.Site
		if err == nil {
			trend.Add(time.Now(), status)
			shown = trend.Show(status, "")
			shown.AddHistories(func(group string) (report.History, error) { return briefHistory(c, group) })
		} else {
			trend = &overview.Trend{Step: watchEvery}
			shown = overview.Site{Level: overview.Danger, Headline: "Nothing can be said about your data", Reason: err.Error()}
		}
		columns, rows, _ := term.GetSize(int(os.Stdout.Fd()))
		s := screen{columns: columns, rows: rows, coloured: os.Getenv("NO_COLOR") == ""}
		if columns == 0 || rows == 0 { // a serial line has no size
			s.columns, s.rows = 80, 24
		}
		s.site(shown)
		s.flush(c.App.Writer)
		if monitor.Sleep(c.Context, watchEvery) != nil {
			return nil
		}
	}
}

func briefHistory(c *cli.Context, group string) (report.History, error) {
	dir, err := siteDir(c)
	if err != nil {
		return report.History{}, err
	}
	ctx, cancel := context.WithTimeoutCause(c.Context, watchEvery, errors.New("the group is busy"))
	defer cancel()
	return control.History.Call(ctx, dir, control.HistoryRequest{Group: group, Period: site.Period{Rows: historyColumns}}, control.Watcher{})
}

// screen gathers the lines of one frame.
type screen struct {
	columns, rows int
	coloured      bool
	lines         []string
}

var levelStyles = map[overview.Level]string{overview.Safe: "\x1b[32m", overview.Caution: "\x1b[33m", overview.Danger: "\x1b[1;31m"}

// say adds text, in a level's colour unless that is "", and wraps it.
func (s *screen) say(level overview.Level, indent, text string) {
	for rest := []rune(printable(text)); ; {
		end := min(len(rest), max(s.columns-len(indent), 1))
		if space := lastSpace(rest[:end]); end < len(rest) && space > 0 {
			end = space + 1
		}
		line := indent + string(rest[:end])
		if s.coloured && level != "" {
			line = levelStyles[level] + line + "\x1b[0m"
		}
		if s.lines, rest = append(s.lines, line), rest[end:]; len(rest) == 0 {
			return
		}
	}
}

func lastSpace(text []rune) int {
	for i, r := range slices.Backward(text) {
		if r == ' ' {
			return i
		}
	}
	return -1
}

func (s *screen) table(rows [][]string) {
	var table bytes.Buffer
	printTable(&table, "", rows)
	for line := range strings.Lines(table.String()) {
		s.say("", "  ", strings.TrimRight(line, " \n"))
	}
}

// flush overwrites the last frame, which flickers less than clearing it.
func (s *screen) flush(out io.Writer) {
	lines := s.lines
	if fit := max(s.rows-1, 2); len(lines) > fit {
		more := []rune("… name a group, or enlarge the window")
		lines = append(lines[:fit-1], string(more[:min(len(more), s.columns)]))
	}
	fmt.Fprint(out, "\x1b[H\x1b[K", strings.Join(lines, "\n\x1b[K"), "\n\x1b[J")
}

func (s *screen) site(shown overview.Site) {
	s.say(shown.Level, "", shown.Headline+". "+shown.Reason)
	for _, g := range shown.Groups {
		s.say("", "", "")
		s.summary(g.Summary)
		s.group(g)
	}
	for _, g := range shown.Others {
		s.summary(g)
	}
}

func (s *screen) summary(g overview.Summary) {
	s.say(g.Level, "", fmt.Sprintf("%s: %s; %s", g.Name, g.Role, strings.Join(g.Reasons, "; ")))
}

func (s *screen) group(g overview.Group) {
	s.facts(g.Facts)
	if len(g.Mirrors) > 0 {
		rows := [][]string{{"MIRROR", "POINT", "LAG", "PENDING", "SENT", "STATE"}}
		for _, m := range g.Mirrors {
			rows = append(rows, []string{m.Address, m.Point, m.Lag, m.Pending, m.Sent, m.State})
		}
		s.table(rows)
	}
	s.table(s.drawings(g))
	if g.Bottleneck != "" {
		s.say("", "  ", g.Bottleneck)
	}
	if g.History != nil {
		s.history(*g.History)
	}
}

func (s *screen) history(h overview.History) {
	s.say("", "  ", h.Reach)
	if len(h.Bars) > 0 {
		s.say("", "  ", sparkline(h.Bars, 1, len(h.Bars))+"  up to "+h.TopLabel)
	}
	var marks [][]string
	for _, m := range h.Marks {
		marks = append(marks, []string{"mark " + m.Name, m.When})
	}
	s.table(marks)
}

// facts puts as many on a line as fit whole.
func (s *screen) facts(facts []overview.Fact) {
	line := ""
	for _, fact := range facts {
		next := fact.Label + ": " + fact.Value + "   "
		if line != "" && len(line+next) > s.columns {
			s.say("", "  ", strings.TrimSpace(line))
			line = ""
		}
		line += next
	}
	if line != "" {
		s.say("", "  ", strings.TrimSpace(line))
	}
}

// drawings returns a row for each line of a chart, and for each stage.
func (s *screen) drawings(g overview.Group) (rows [][]string) {
	const aroundDrawing = 22 // the indent, the gaps and a value
	longest := 0
	for _, stage := range g.Stages {
		longest = max(longest, len(stage.Name))
	}
	width := min(max(s.columns-longest-aroundDrawing, 8), 60)
	for _, chart := range g.Charts {
		for _, line := range chart.Lines {
			if chart.Limit > 0 {
				rows = append(rows, []string{"lag of " + line.Name, sparkline(line.Values, chart.Limit, width), line.Now})
			} else {
				rows = append(rows, []string{line.Name, sparkline(line.Values, chart.Top, width), line.Now})
			}
		}
	}
	for _, stage := range g.Stages {
		filled := int(math.Round(stage.Share * float64(width)))
		rows = append(rows, []string{stage.Name, strings.Repeat("■", filled) + strings.Repeat("·", width-filled), fmt.Sprintf("%.0f%% busy", 100*stage.Share)})
	}
	return rows
}

// sparkline draws the last values, one in each column, and "!" for those above top.
func sparkline(values []float32, top float64, width int) string {
	steps := []rune("▁▂▃▄▅▆▇█")
	values = values[max(len(values)-width, 0):]
	line := []rune(strings.Repeat(" ", width-len(values)))
	for _, value := range values {
		if share := float64(value) / top; share > 1 {
			line = append(line, '!')
		} else {
			line = append(line, steps[int(math.Round(max(share, 0)*float64(len(steps)-1)))])
		}
	}
	return string(line)
}
