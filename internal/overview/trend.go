package overview

import (
	"math"
	"slices"
	"time"

	"rmirror/internal/meter"
	"rmirror/internal/report"
)

// maxSamples is how far back a Trend reaches, and recentSamples the part of that which
// says what is busy now.
const maxSamples, recentSamples = 300, 15

// Trend remembers how a site's groups have fared. It is not safe for concurrent use.
type Trend struct {
	// Step is the time between calls of Add.
	Step time.Duration

	last   time.Time
	groups map[string]*groupTrend
}

type groupTrend struct {
	written       flow
	flush, encode load
	mirrors       map[report.Route]*mirrorTrend
}

type mirrorTrend struct {
	lag          samples
	sent         flow
	link, commit load
}

// Add takes a sample, and forgets the groups and mirrors that are gone.
func (t *Trend) Add(now time.Time, status report.Status) {
	elapsed, groups := now.Sub(t.last), make(map[string]*groupTrend, len(status.Groups))
	for _, g := range status.Groups {
		trend := orNew(t.groups[g.Name])
		trend.add(g, elapsed)
		groups[g.Name] = trend
	}
	t.last, t.groups = now, groups
}

func (t *groupTrend) add(g report.Group, elapsed time.Duration) {
	t.written.add(g.WrittenBytes, elapsed)
	t.flush.add(g.FlushTime, elapsed)
	t.encode.add(g.EncodeTime, elapsed)
	mirrors := map[report.Route]*mirrorTrend{}
	for way, m := range g.Routes() {
		trend := orNew(t.mirrors[way])
		trend.lag.add(m.LagSeconds)
		trend.sent.add(m.SentBytes, elapsed)
		trend.link.add(m.LinkTime, elapsed)
		trend.commit.add(m.CommitTime, elapsed)
		mirrors[way] = trend
	}
	t.mirrors = mirrors
}

// own returns the trend of one of the site's own mirrors.
func (t *groupTrend) own(m report.Mirror) *mirrorTrend {
	return orNew(t.mirrors[report.Route{Address: m.Address}])
}

func orNew[T any](known *T) *T {
	if known == nil {
		return new(T)
	}
	return known
}

// samples are oldest first.
type samples []float32

func (s *samples) add(value float64) {
	if len(*s) == maxSamples {
		*s = slices.Delete(*s, 0, 1)
	}
	*s = append(*s, float32(value))
}

func (s samples) latest() float64 {
	if len(s) == 0 {
		return 0
	}
	return float64(s[len(s)-1])
}

// flow is the growth of a counter, each second. A counter that falls has started again.
type flow struct {
	perSecond samples
	total     int64
	known     bool
}

func (f *flow) add(total int64, elapsed time.Duration) {
	if total < f.total {
		f.total = 0
	}
	if f.known {
		f.perSecond.add(math.Round(float64(total-f.total) / elapsed.Seconds()))
	}
	f.total, f.known = total, true
}

// load is the recent work of a stage.
type load struct {
	recent []work
	last   meter.Timing
	known  bool
}

type work struct{ runs, busy, elapsed float32 }

func (l *load) add(timing meter.Timing, elapsed time.Duration) {
	if timing.Count < l.last.Count {
		l.last = meter.Timing{}
	}
	if len(l.recent) == recentSamples {
		l.recent = slices.Delete(l.recent, 0, 1)
	}
	if l.known {
		l.recent = append(l.recent, work{float32(timing.Count - l.last.Count), float32(timing.Seconds - l.last.Seconds), float32(elapsed.Seconds())})
	}
	l.last, l.known = timing, true
}

// usage returns the share of the time for which the stage was busy, and the seconds of one run.
func (l *load) usage() (share, each float64) {
	var sum work
	for _, w := range l.recent {
		sum = work{sum.runs + w.runs, sum.busy + w.busy, sum.elapsed + w.elapsed}
	}
	if sum.runs == 0 {
		return 0, 0
	}
	return float64(min(sum.busy/sum.elapsed, 1)), float64(sum.busy / sum.runs)
}
