package overview

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"rmirror/internal/meter"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

func primary(mirrors ...report.Mirror) report.Group {
	return report.Group{Name: "db", Role: store.Primary, Point: 5, Settings: settings.Default(), Mirrors: mirrors}
}

func streaming(lag float64) report.Mirror {
	return report.Mirror{Address: "b:1", State: report.Streaming, LagSeconds: lag}
}

func relayTo(m report.Mirror) report.Mirror {
	return report.Mirror{Address: "r:1", State: report.Streaming, Mirrors: []report.Mirror{m}}
}

func site(groups ...report.Group) report.Status { return report.Status{Groups: groups} }

func TestOnlyDataThatIsProtectedIsCalledSafe(t *testing.T) {
	away := report.Mirror{Address: "c:1", State: report.Disconnected, Reason: "refused"}
	for _, c := range []struct {
		group  report.Group
		level  Level
		reason string
	}{
		{primary(streaming(0)), Safe, "every write"},
		{primary(streaming(0.25)), Safe, "all but the last 250 ms"},
		{primary(streaming(1.5)), Danger, "past the RPO"},
		{primary(), Caution, "only copy"},
		{primary(streaming(0), away), Caution, "c:1 is disconnected (refused)"},
		{primary(report.Mirror{State: report.Streaming, MemoryOnly: true}), Caution, "only copy"},
		{primary(streaming(0), report.Mirror{State: report.Streaming, MemoryOnly: true, LagSeconds: 9}), Safe, "every write"},
		{primary(relayTo(streaming(1.5))), Danger, "past the RPO"},
		{primary(relayTo(relayTo(away))), Caution, "c:1 via r:1 > r:1 is disconnected"},
		{report.Group{Role: store.Primary, Quorum: &report.Quorum{State: report.Alone}}, Danger, "alone"},
		{report.Group{Role: store.Mirror, MemoryOnly: true, Primary: "a:1"}, Safe, "in memory"},
		{report.Group{Role: store.Mirror, MemoryOnly: true, Point: 5}, Caution, "keep it running"},
		{report.Group{Role: store.Fenced, Point: 5}, Danger, "promoted"},
		{report.Group{Problem: "the disk is full"}, Danger, "the disk is full"},
		{report.Group{Role: store.Mirror, Point: 5, Primary: "a:1"}, Safe, "consistent copy"},
		{report.Group{Role: store.Mirror, Primary: "a:1"}, Caution, "nothing can be restored"},
		{report.Group{Role: store.Mirror, Point: 5}, Caution, "no primary is connected; this site can restore point 5"},
		{report.Group{Role: store.Mirror, Point: 5, Primary: "a:1", CatchingUp: true}, Caution, "catching up"},
		{report.Group{Role: store.Mirror, Point: 5, Primary: "a:1", Store: &report.Store{}}, Caution, "no point yet"},
		{report.Group{Role: store.Mirror, Point: 5, Store: &report.Store{Point: 5, Owner: "vault"}}, Caution, "vault"},
	} {
		if shown := new(Trend).Show(site(c.group), ""); shown.Level != c.level || !strings.Contains(shown.Reason, c.reason) {
			t.Errorf("want %s and %q, got %s and %q", c.level, c.reason, shown.Level, shown.Reason)
		}
	}
}

// idleGroups returns a site whose groups all stream.
func idleGroups(count int) (status report.Status) {
	for i := range count {
		g := primary(streaming(0))
		g.Name = fmt.Sprint("g", i)
		status.Groups = append(status.Groups, g)
	}
	return status
}

func TestTheWorstGroupDecidesAndComesFirst(t *testing.T) {
	status := idleGroups(30)
	status.Groups[20].Mirrors, status.Groups[25].Problem = nil, "broken"
	shown := new(Trend).Show(status, "g29")
	var names []string
	for _, g := range shown.Groups[:4] {
		names = append(names, g.Name)
	}
	if shown.Level != Danger || shown.Reason != "g25: broken." || !slices.Equal(names, []string{"g29", "g25", "g20", "g0"}) || len(shown.Others) != 30-maxDetailed {
		t.Errorf("%s, %q, %v and %d others", shown.Level, shown.Reason, names, len(shown.Others))
	}
}

// follow samples a group every two seconds, and shows the last.
func follow(samples int, at func(i int) report.Group) Group {
	trend := Trend{Step: 2 * time.Second}
	for i := range samples {
		trend.Add(time.Unix(int64(2*i), 0), site(at(i)))
	}
	return trend.Show(site(at(samples-1)), "").Groups[0]
}

func TestChartsShowRatesAndSurviveACounterThatStartsAgain(t *testing.T) {
	shown := follow(4, func(i int) report.Group {
		g := primary(streaming([]float64{0, 3, 0.5, 0}[i]))
		g.WrittenBytes, g.Mirrors[0].SentBytes = []int64{1e9, 1e9 + 8192, 2048, 4096}[i], int64(100*i)
		return g
	})
	lag, bytes := shown.Charts[0], shown.Charts[1]
	if !slices.Equal(lag.Lines[0].Values, []float32{0, 3, 0.5, 0}) || lag.Top != 3 || lag.Limit != 1 {
		t.Errorf("%+v", lag)
	}
	if !slices.Equal(bytes.Lines[0].Values, []float32{50, 50, 50}) || !slices.Equal(bytes.Lines[1].Values, []float32{4096, 1024, 1024}) || bytes.Lines[1].Now != "1 KiB/s" {
		t.Errorf("%+v", bytes)
	}
}

func TestATrendKeepsOnlyTheLastMinutesOfWhatStillExists(t *testing.T) {
	lag := follow(1000, func(i int) report.Group { return primary(streaming(float64(i))) }).Charts[0]
	if values := lag.Lines[0].Values; len(values) != maxSamples || values[0] != 1000-maxSamples || lag.Span != "10 min" {
		t.Errorf("%d values from %v over %s", len(values), values[0], lag.Span)
	}
	var trend Trend
	trend.Add(time.Unix(0, 0), idleGroups(3))
	if trend.Add(time.Unix(1, 0), idleGroups(1)); len(trend.groups) != 1 {
		t.Errorf("%d groups are remembered", len(trend.groups))
	}
}

func TestTheBottleneckIsTheStageThatIsBusyOfLate(t *testing.T) {
	busy := func(seconds float64) meter.Timing { return meter.Timing{Count: uint64(10 * seconds), Seconds: seconds} }
	for want, linkShare := range map[string]float64{"The bottleneck is the link to b:1.": 0.9, "No stage is a bottleneck. The busiest is committing at b:1.": 0.1} {
		shown := follow(100, func(i int) report.Group {
			g, elapsed := primary(streaming(0)), float64(2*i)
			g.EncodeTime, g.Mirrors[0].LinkTime, g.Mirrors[0].CommitTime = busy(min(elapsed, 160)), busy(linkShare*elapsed), busy(0.3*elapsed)
			return g
		})
		if !strings.HasPrefix(shown.Bottleneck, want) {
			t.Errorf("%q, from %+v", shown.Bottleneck, shown.Stages)
		}
	}
}

func TestAMirrorsHistoryIsATimeLineWithItsMarksAndGaps(t *testing.T) {
	at := func(second int64) report.Moment {
		return report.Moment{Point: timeline.Point(second), Time: time.Unix(second, 0)}
	}
	mirror, promoted := report.Group{Name: "db", Role: store.Mirror, History: &report.Window{}}, primary()
	promoted.Name, promoted.History = "promoted", &report.Window{}
	shown := new(Trend).Show(site(mirror, promoted), "")
	shown.AddHistories(func(string) (report.History, error) {
		return report.History{
			Oldest: at(105), Newest: at(135), Gaps: []report.Gap{{After: at(110), Before: at(120)}},
			Marks:    []report.Mark{{Name: "diverged", Moment: at(5)}, {Name: "upgrade", Moment: at(130)}},
			Activity: []report.Activity{{From: at(100).Time, To: at(120).Time, WrittenBytes: 1024}, {To: at(140).Time, WrittenBytes: 1024, DiscardedBytes: 3072}},
		}, nil
	})
	h := shown.Groups[0].History
	if !slices.Equal(h.Bars, []float32{0.25, 1}) || h.TopLabel != "4 KiB changed in 20 s" || !slices.Equal(h.Gaps, []Gap{{0.25, 0.5}}) ||
		h.Marks[0].Place != 0 || h.Marks[1].Place != 0.75 || !strings.Contains(h.Reach, "30 s from point 105 to point 135") {
		t.Errorf("%+v", h)
	}
	if shown.Groups[1].History != nil {
		t.Error("a primary's history was read")
	}
}
