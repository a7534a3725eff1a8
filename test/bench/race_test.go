//go:build bench

package bench

import (
	"cmp"
	"flag"
	"fmt"
	"testing"

	"rmirror/internal/units"
)

var workloadNames = flag.String("workloads", "", "which of a benchmark's workloads to run, such as random, sequential, flushed and read")

// race runs fio against contenders that take turns.
type race struct {
	title string
	// note, unless empty, says more of the method.
	note       string
	contenders []contender
	// baseline names the contender that the others are compared with.
	baseline  string
	workloads string
	// multiple, unless 0, multiplies -size.
	multiple int64
	// chart, unless empty, begins the names of its charts.
	chart string
	// byApplication compares the application's rates, where the protected ones are usual.
	byApplication bool
	// target, unless nil, returns the least ratio to the baseline, or 0 for none.
	target func(workload, contender) float64
}

// heats holds a race's laps, by the names of the workload and the contender.
type heats map[string]map[string][]lap

func (r race) run(t *testing.T) heats {
	contenders, results := choose(t, *sideNames, r.contenders), heats{}
	all := append([]workload{randomWrites, sequentialWrites, flushedWrites, randomReads}, paperWorkloads(t)...)
	for _, w := range choose(t, cmp.Or(*workloadNames, r.workloads), all) {
		size := w.volumeBytes(parseSize(t, *volumeSize) * max(1, r.multiple))
		laps := takeTurns(t, w.name, contenders, func(t *testing.T, c contender) lap { return runLap(t, w, c, size) })
		results[w.name] = laps

		compared, comparedName := protectedRate, "Protected"
		if r.byApplication || w.reads() {
			compared, comparedName = applicationRate, "Application"
		}
		tb := table{title: r.title + ": " + w.title, note: r.note + describeRun(w, size)}
		tb.addWith(evidenceHeadings, "Side", "Application, "+w.unit(), "Protected, "+w.unit(), comparedName+" ÷ "+r.baseline, "Target")
		for _, c := range contenders {
			own := laps[c.name]
			ratio, judged := collect(own, compared).median()/collect(laps[r.baseline], compared).median(), absent
			if r.target != nil && r.target(w, c) > 0 && c.name != r.baseline {
				judged = atLeast(ratio, r.target(w, c))
			}
			tb.addWith(evidenceCells(own), c.name, collect(own, applicationRate).String(), collect(own, protectedRate).String(), times(ratio), judged)
		}
		tb.print(t)
		if r.chart != "" {
			drawRates(t, chart{name: r.chart + "-" + w.name, title: tb.title, yLabel: w.unit()}, contenders, laps)
		}
	}
	return results
}

func drawRates(t testing.TB, c chart, contenders []contender, laps map[string][]lap) {
	t.Helper()
	application, protected := series{name: "application"}, series{name: "protected"}
	for _, side := range contenders {
		c.labels = append(c.labels, side.name)
		application.figures = append(application.figures, collect(laps[side.name], applicationRate))
		protected.figures = append(protected.figures, collect(laps[side.name], protectedRate))
	}
	c.drawBars(t, application, protected)
}

func describeRun(w workload, size int64) string {
	volume, limit, data := "fresh", "", "half-compressible"
	if w.filled() || w.reads() {
		volume = "filled"
	}
	if w.timed {
		limit = fmt.Sprintf(", for at most %v", w.limit())
	}
	if w.incompressible {
		data = "incompressible"
	}
	return fmt.Sprintf("%s on a %s volume of that size%s, with %s data.", units.Size(size), volume, limit, data)
}
