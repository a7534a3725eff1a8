package main

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"rmirror/internal/overview"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
)

func TestAWatchedFrameFitsItsTerminalAndHoldsNoPeersEscapes(t *testing.T) {
	trend := overview.Trend{Step: time.Second}
	var status report.Status
	for i, lag := range []float64{0, 0.5, 1, 4} {
		status.Groups = []report.Group{{Name: "db", Role: store.Primary, Point: 1, Settings: settings.Default(), Mirrors: []report.Mirror{
			{Address: "b:1", State: report.Disconnected, Reason: "gone\x1b[2J", LagSeconds: lag},
		}}}
		trend.Add(time.Unix(int64(i), 0), status)
	}
	frame := func(columns, rows int) string {
		s, out := screen{columns: columns, rows: rows}, new(strings.Builder)
		s.site(trend.Show(status, ""))
		s.flush(out)
		text := strings.NewReplacer("\x1b[H", "", "\x1b[K", "", "\x1b[J", "").Replace(out.String())
		lines := strings.Split(text, "\n")
		for _, line := range lines {
			if len(lines) > rows || utf8.RuneCountInString(line) > columns || strings.Contains(line, "\x1b") {
				t.Fatalf("%d by %d:\n%q", columns, rows, text)
			}
		}
		return text
	}
	frame(20, 5)
	full := frame(80, 24)
	for _, want := range []string{"Your data is at risk", "▁▅█!  4 s", `gone\x1b[2J`, "the link to b:1"} {
		if !strings.Contains(full, want) {
			t.Errorf("there is no %q in\n%s", want, full)
		}
	}
}
