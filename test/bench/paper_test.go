//go:build bench

package bench

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/units"
	"rmirror/pipeline"
	"rmirror/test/rig"
)

// These are the experiments of Song et al., "A Remote Mirroring Architecture with
// Adaptively Cooperative Pipelining". docs/experiments.md compares the results.

var requestSize = flag.String("request", "4K", "the size of the writes in the paper's experiments")

const (
	// The paper has no deltas. LZ4 stands in for its LZW, and a cap for its Gigabit Ethernet.
	uncompressed = "--delta off --compress none"
	compressed   = "--delta off --compress lz4"
	gigabit      = " --bwlimit 1000Mbit"
)

// paperWorkloads are those of the paper's figures 5, 7 and 8.
func paperWorkloads(t testing.TB) []workload {
	t.Helper()
	size := parseSize(t, *requestSize)
	if size < block.Size || mebibyte%size != 0 {
		t.Fatal("-request must be a power of two from 4K to 1M")
	}
	writes := func(name, title, pattern string) workload {
		return workload{name: name, title: fmt.Sprintf("%s %s writes, depth 32", units.Size(size), title), pattern: pattern, requestBytes: size, depth: 32, divisor: 4}
	}
	half := writes("half-random", "50% random", "randwrite")
	half.halfRandom, half.overwrites = true, true // it would leave holes
	return []workload{writes("in-order", "sequential", "write"), half, writes("all-random", "random", "randwrite")}
}

// TestPaperBaseline is figure 3.
func TestPaperBaseline(t *testing.T) {
	sites := setup{settings: uncompressed + gigabit}
	race{
		title: "Figure 3, the baseline", note: "All but nbdkit have `" + sites.settings + "`.\n",
		contenders: []contender{
			{name: "nbdkit", start: startNbdkit}, setup{settings: sites.settings, unmirrored: true}.as("unmirrored"),
			sites.with("--batching best-effort").as("best-effort"), sites.as("adaptive"),
		},
		baseline: "best-effort", workloads: "in-order", multiple: 2, chart: "figure-3",
	}.run(t)
}

// TestPaperComputation is figure 4. Encryption cannot be turned off, so one side has a slower cipher.
func TestPaperComputation(t *testing.T) {
	sites, withoutAES := setup{settings: "--delta off --pipeline serial" + gigabit}, []string{"env", "GODEBUG=cpu.aes=off"}
	chacha := sites
	chacha.primaryWrapper, chacha.mirrorWrapper = withoutAES, withoutAES
	race{
		title: "Figure 4, compression and encryption", note: "All have `" + sites.settings + "`, and are named for their cipher and `--compress`.\n",
		contenders: []contender{
			sites.with("--compress none").as("aes"), chacha.with("--compress none").as("chacha"),
			sites.with("--compress lz4").as("aes+lz4"), sites.with("--compress zstd").as("aes+zstd"),
		},
		baseline: "aes", workloads: "in-order", multiple: 2, chart: "figure-4",
	}.run(t)
}

func modeContenders(sites setup) (all []contender) {
	for _, mode := range []pipeline.Mode{pipeline.Serial, pipeline.Fine, pipeline.Threaded, pipeline.Hybrid} {
		all = append(all, sites.with("--pipeline "+string(mode)).as(string(mode)))
	}
	return all
}

// TestPaperModes is figures 5, 7 and 8.
func TestPaperModes(t *testing.T) {
	const leastShare = 0.95
	modes := modeContenders(setup{settings: compressed})
	results := race{
		title: "Figures 5, 7 and 8, the modes", note: "All have `" + compressed + "`.\n", contenders: modes,
		baseline: string(pipeline.Serial), workloads: "in-order,half-random,all-random", multiple: 2, chart: "modes",
	}.run(t)

	tb := table{title: "The default mode against the best", note: "From the same laps."}
	tb.add("Work", "Best mode", "hybrid ÷ best, protected", "Target")
	for _, w := range paperWorkloads(t) {
		if results[w.name] == nil {
			continue
		}
		rate := func(mode string) float64 { return collect(results[w.name][mode], protectedRate).median() }
		best := slices.MaxFunc(modes, func(a, b contender) int { return cmp.Compare(rate(a.name), rate(b.name)) }).name
		share := rate(string(pipeline.Hybrid)) / rate(best)
		tb.add(w.title, best, times(share), atLeast(share, leastShare))
	}
	tb.print(t)
}

// TestPaperDelay repeats figure 5 over a long link that loses nothing.
func TestPaperDelay(t *testing.T) {
	sites := setup{settings: compressed, shape: &rig.Shape{BytesPerSecond: 200 * megabit, Delay: wanRoundTrip / 2}}
	race{
		title: "The modes over a WAN",
		note: fmt.Sprintf("The link has %s and a round trip of %v. All have `%s`; best-effort is hybrid.\n",
			units.BitRate(float64(sites.shape.BytesPerSecond)), wanRoundTrip, compressed),
		contenders: append(modeContenders(sites), sites.with("--batching best-effort").as("best-effort")),
		baseline:   string(pipeline.Serial), workloads: "in-order", chart: "wan-modes",
	}.run(t)
}

// TestPaperConvergence is figure 6.
func TestPaperConvergence(t *testing.T) {
	const batches, bounds = 20, "--min-interval 1ms --max-interval 250ms"
	w, starts := paperWorkloads(t)[0], []time.Duration{30 * time.Millisecond, 15 * time.Millisecond}
	results := takeTurns(t, "start", starts, func(t *testing.T, start time.Duration) []float64 {
		var first report.Group
		c := contender{watched: time.Millisecond, start: func(t testing.TB, image content) *system {
			s := setup{settings: fmt.Sprintf("%s --min-interval %v --max-interval %[2]v", compressed, start)}.start(t, image)
			s.primary.Run(append([]string{"vgchange", groupName}, strings.Fields(bounds)...)...)
			if first = s.primary.Group(groupName); first.IntervalMillis != float64(start.Milliseconds()) {
				t.Fatalf("the interval should start at %v, and is %g ms", start, first.IntervalMillis)
			}
			return s
		}}
		intervals := slices.Repeat([]float64{math.NaN()}, batches+1)
		for _, g := range runLap(t, w, c, w.volumeBytes(2*parseSize(t, *volumeSize))).statuses {
			if batch := g.Point - first.Point; batch > 0 && batch <= batches {
				intervals[batch] = g.IntervalMillis
			}
		}
		intervals[0] = first.IntervalMillis
		return intervals
	})

	tb := table{
		title: "Figure 6, the interval's convergence",
		note:  fmt.Sprintf("%s, with `%s %s`.\nEach figure is the last that `status` showed at that point; it is read every millisecond.", w.title, compressed, bounds),
	}
	c, lines := chart{name: "figure-6", title: tb.title, xLabel: "batches", yLabel: "interval, ms"}, make([]series, len(starts))
	tb.add("Batches", fmt.Sprintf("Interval from %v, ms", starts[0]), fmt.Sprintf("Interval from %v, ms", starts[1]))
	for batch := range batches + 1 {
		c.labels = append(c.labels, strconv.Itoa(batch))
		for i, start := range starts {
			figures := collect(results[start.String()], func(intervals []float64) float64 { return intervals[batch] })
			lines[i] = series{"from " + start.String(), append(lines[i].figures, figures)}
		}
		if batch < 5 || batch%5 == 0 {
			tb.add(c.labels[batch], lines[0].figures[batch].String(), lines[1].figures[batch].String())
		}
	}
	tb.print(t)
	c.drawLines(t, lines...)
}

// A slow mirror's daemon runs for mirrorRuns, and is then stopped for mirrorRests.
const mirrorRuns, mirrorRests = 5 * time.Millisecond, 35 * time.Millisecond

func slowMirror(s *system) (release func()) {
	pid, done := s.mirror.Pid(), make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			// A daemon that has ended fails the lap in other ways.
			_ = syscall.Kill(pid, syscall.SIGSTOP)
			time.Sleep(mirrorRests)
			_ = syscall.Kill(pid, syscall.SIGCONT)
			select {
			case <-done:
				return
			case <-time.After(mirrorRuns):
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}

// TestPaperSlowMirror tests the paper's argument for adaptive batching, which it does not measure.
func TestPaperSlowMirror(t *testing.T) {
	w, size := paperWorkloads(t)[2], wholeMebibytes(parseSize(t, *volumeSize))
	var all []contender
	for _, batching := range []string{"adaptive", "best-effort"} {
		c := setup{settings: compressed + " --batching " + batching}.as(batching)
		c.watched, c.hinder = 50*time.Millisecond, slowMirror
		all = append(all, c)
	}
	contenders := choose(t, *sideNames, all)
	laps := takeTurns(t, "batching", contenders, func(t *testing.T, c contender) lap { return runLap(t, w, c, size) })

	tb := table{
		title: "Batching with a slower mirror",
		note: fmt.Sprintf("%s, with `%s`. %s\nMeanwhile the mirror's daemon runs for %v in each %v. The times are of the application's writes.",
			w.title, compressed, describeRun(w, size), mirrorRuns, mirrorRuns+mirrorRests),
	}
	tb.addWith(evidenceHeadings, "`--batching`", "Application, "+w.unit(), "Longest lag, ms", "Median, ms", "99%, ms", "99.9%, ms", "Longest, ms")
	var bars []series
	for _, c := range contenders {
		own := laps[c.name]
		cells, bar := []string{c.name, collect(own, applicationRate).String(), collect(own, lagAt(100)).String()}, series{name: c.name}
		for _, figure := range []func(lap) float64{
			func(l lap) float64 { return l.outcome.latency.median }, func(l lap) float64 { return l.outcome.latency.p99 },
			func(l lap) float64 { return l.outcome.latency.p999 }, func(l lap) float64 { return l.outcome.latency.longest },
		} {
			cells, bar.figures = append(cells, collect(own, figure).String()), append(bar.figures, collect(own, figure))
		}
		tb.addWith(evidenceCells(own), cells...)
		bars = append(bars, bar)
	}
	tb.print(t)
	chart{name: "slow-mirror", title: tb.title, yLabel: "time of a write, ms", labels: []string{"median", "99%", "99.9%", "longest"}}.drawBars(t, bars...)
}
