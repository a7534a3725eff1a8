//go:build bench

package bench

import (
	"cmp"
	"fmt"
	"strconv"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/units"
	"rmirror/test/rig"
)

const megabit = 1_000_000 / 8 // bytes

// TestLag watches the lag over a long round trip, at half of the load that the pair can protect there.
func TestLag(t *testing.T) {
	const limitMillis, poll = 150, 5 * time.Millisecond
	type result struct {
		full float64
		half lap
	}
	side, length := setup{shape: &rig.Shape{Delay: wanRoundTrip / 2}}.as("rmirror"), 5**lapTime/2
	results := takeTurns(t, "lag", []contender{side}, func(t *testing.T, c contender) (r result) {
		if !t.Run("full", func(t *testing.T) {
			r.full = runLap(t, randomWrites, c, wholeMebibytes(parseSize(t, *volumeSize)/2)).protected
		}) {
			t.FailNow()
		}
		paced := randomWrites
		paced.perSecond, c.watched = max(1, int(r.full/2)), poll
		r.half = runLap(t, paced, c, wholeMebibytes(int64(float64(paced.perSecond)*length.Seconds())*block.Size))
		return r
	})[side.name]

	var laps []lap
	for _, r := range results {
		laps = append(laps, r.half)
	}
	tb := table{
		title: fmt.Sprintf("Lag at a round trip of %v and half load", wanRoundTrip),
		note: fmt.Sprintf("%s. Each round measures the protected rate over this link, and then writes at half of it for %v.\n"+
			"The lag is that of `status`, read every %v.", randomWrites.title, length, poll),
	}
	p99 := collect(laps, lagAt(99))
	tb.addWith(evidenceHeadings, "Full load, IOPS", "Half load, IOPS", "Median lag, ms", "99th percentile, ms", "Target", "Longest, ms")
	tb.addWith(evidenceCells(laps), collect(results, func(r result) float64 { return r.full }).String(), collect(laps, applicationRate).String(),
		collect(laps, lagAt(50)).String(), p99.String(), below(p99.median(), limitMillis), collect(laps, lagAt(100)).String())
	tb.print(t)

	c, lag := chart{name: "lag", title: tb.title, xLabel: "percentile of time", yLabel: "ms"}, series{name: "lag"}
	for _, percent := range []float64{10, 25, 50, 75, 90, 95, 99, 100} {
		c.labels, lag.figures = append(c.labels, strconv.Itoa(int(percent))), append(lag.figures, collect(laps, lagAt(percent)))
	}
	c.drawLines(t, lag)
}

// TestLongLink shows how much of a fast and long link becomes protected data.
func TestLongLink(t *testing.T) {
	const leastPercent = 90
	shape := rig.Shape{BytesPerSecond: 200 * megabit, Delay: 50 * time.Millisecond}
	size := wholeMebibytes(int64(float64(shape.BytesPerSecond) * 2.5 * lapTime.Seconds()))
	workloads := choose(t, cmp.Or(*workloadNames, "sequential,random"), []workload{sequentialWrites, randomWrites})
	laps := takeTurns(t, "link", workloads, func(t *testing.T, w workload) lap {
		w.incompressible = true
		return runLap(t, w, setup{shape: &shape}.as("rmirror"), size)
	})

	tb := table{
		title: fmt.Sprintf("A link of %s with a round trip of %v", units.BitRate(float64(shape.BytesPerSecond)), 2*shape.Delay),
		note:  units.Size(size) + " of incompressible data. Only the application's bytes count, from its first write until the mirror's last reply.",
	}
	tb.addWith(evidenceHeadings, "Work", "Protected, Mbit/s", "Of the link, %", "Target")
	for _, w := range workloads {
		megabits := collect(laps[w.name], func(l lap) float64 { return l.protected * float64(w.requestBytes) / megabit })
		percent := 100 * megabits.median() * megabit / float64(shape.BytesPerSecond)
		tb.addWith(evidenceCells(laps[w.name]), w.title, megabits.String(), number(percent),
			verdict(percent, fmt.Sprint("≥ ", leastPercent), percent >= leastPercent))
	}
	tb.print(t)
}
