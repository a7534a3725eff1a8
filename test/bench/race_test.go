//go:build bench

package bench

import (
	"cmp"
	"flag"
	"fmt"
	"testing"

	"rmirror/internal/units"
)

var (
	volumeSize    = flag.String("size", "512M", "the amount of data that each benchmark takes a multiple or a part of")
	workloadNames = flag.String("workloads", "", "which of a benchmark's workloads to run, such as random, sequential, flushed and read")
)

// race runs fio against contenders that take turns.
type race struct {
	title string
	// note, unless empty, says more of the method.
	note       string
	contenders []contender
	// baseline names the contender that the others are compared with.
	baseline  string
	workloads string
	// doubled runs it at twice the usual size.
	doubled bool
	// byApplication compares the application's rates, where the protected ones are usual.
	byApplication bool
	// target, unless nil, returns the least ratio to the baseline, or 0 for none.
	target func(workload, contender) float64
}

// heats holds a race's laps, by the names of the workload and the contender.
type heats map[string]map[string][]lap

func (r race) run(t *testing.T) heats {
	contenders, results := choose(t, *sideNames, r.contenders), heats{}
	all := []workload{randomWrites, sequentialWrites, flushedWrites, randomReads}
	for _, w := range choose(t, cmp.Or(*workloadNames, r.workloads), all) {
		size := w.volumeBytes(parseSize(t, *volumeSize))
		if r.doubled {
			size *= 2
		}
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
	}
	return results
}

func describeRun(w workload, size int64) string {
	limit, data := "", "half-compressible"
	if w.limit > 0 {
		limit = fmt.Sprintf(", for at most %v", w.limit)
	}
	if w.incompressible {
		data = "incompressible"
	}
	return fmt.Sprintf("Each block of a fresh volume of %s, once%s, with %s data.\n"+
		"The protected rate's clock stops when the mirror has everything on disk.\n%s", units.Size(size), limit, data, usageNote)
}
