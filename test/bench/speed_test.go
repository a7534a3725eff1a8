//go:build bench

package bench

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"testing"

	"rmirror/internal/units"
	"rmirror/test/rig"
)

var (
	volumeSize    = flag.String("size", "1G", "how much to write sequentially; the other workloads move a part of it")
	workloadNames = flag.String("workloads", "", "which of random, sequential, flushed and read to run (default: a benchmark's usual ones)")
)

// contender is one side of a race.
type contender struct {
	name  string
	start func(testing.TB, content) *system
	// frozen says that its link passes nothing until the workload has ended.
	frozen bool
}

func (c contender) String() string { return c.name }

func rmirrorWith(name, settings string) contender {
	return contender{name: name, start: func(t testing.TB, first content) *system {
		return startRmirror(t, first, written, nil, settings)
	}}
}

// TestSpeed compares rmirror with a server that mirrors nothing, and with QEMU's mirror.
func TestSpeed(t *testing.T) {
	race{
		title: "Speed beside peers",
		contenders: []contender{
			rmirrorWith("rmirror", ""),
			{name: "qemu", start: func(t testing.TB, first content) *system { return startQEMU(t, first, nil) }},
			{name: "nbdkit", start: startNbdkit},
		},
		baseline: "qemu", workloads: "random,sequential,flushed,read",
		target: func(w workload, c contender) float64 {
			if c.name == "rmirror" && (w == randomWrites || w == sequentialWrites) {
				return 1
			}
			return 0
		},
	}.run(t)
}

// TestFrozenLink shows whether the application waits for the link. The healthy side
// has no proxy in its link, which would take CPU from it.
func TestFrozenLink(t *testing.T) {
	race{
		title: "A frozen link",
		contenders: []contender{
			rmirrorWith("healthy", ""),
			{name: "frozen", frozen: true, start: func(t testing.TB, first content) *system {
				return startRmirror(t, first, written, &rig.Shape{}, "")
			}},
			{name: "frozen-in-handshake", frozen: true, start: func(t testing.TB, first content) *system {
				return startRmirror(t, first, written, &rig.Shape{Frozen: true}, "")
			}},
		},
		baseline: "healthy", workloads: "random", byApplication: true,
		target: func(workload, contender) float64 { return 0.8 },
	}.run(t)
}

// TestDeltaCost shows what the defaults cost where deltas cannot help.
func TestDeltaCost(t *testing.T) {
	race{
		title:      "The cost of deltas on a fast link",
		contenders: []contender{rmirrorWith("defaults", ""), rmirrorWith("delta-off", "--delta off")},
		baseline:   "delta-off", workloads: "random,sequential",
		target: func(workload, contender) float64 { return 0.9 },
	}.run(t)
}

// race runs fio against contenders that take turns.
type race struct {
	title      string
	contenders []contender
	// baseline names the contender that the others are compared with.
	baseline  string
	workloads string
	// byApplication compares the application's rates, where the protected ones are usual.
	byApplication bool
	// target returns the least ratio to the baseline, or 0 for none.
	target func(workload, contender) float64
}

// lap is one contender's result in one round.
type lap struct {
	application, protected, cpuSeconds float64
	memory                             peakMemory
}

func (r race) run(t *testing.T) {
	contenders := choose(t, *sideNames, r.contenders)
	all := []workload{randomWrites, sequentialWrites, flushedWrites, randomReads}
	for _, w := range choose(t, cmp.Or(*workloadNames, r.workloads), all) {
		size := w.volumeBytes(parseSize(t, *volumeSize))
		laps := takeTurns(t, w.name, contenders, func(t *testing.T, c contender) lap { return runLap(t, w, c, size) })

		application, protected := func(l lap) float64 { return l.application }, func(l lap) float64 { return l.protected }
		compared, comparedName := protected, "Protected"
		if r.byApplication || w.reads() {
			compared, comparedName = application, "Application"
		}
		tb := table{
			title: r.title + ": " + w.title,
			note: fmt.Sprintf("Each block of a fresh volume of %s, once, with half-compressible data. The protected rate's clock stops when\n"+
				"the mirror has everything on disk. CPU is that of the server and its mirror, without fio.", units.Size(size)),
		}
		tb.add("Side", "Application, "+w.unit(), "Protected, "+w.unit(), comparedName+" ÷ "+r.baseline, "Target", "CPU seconds", memoryHeading)
		for _, c := range contenders {
			own := laps[c.name]
			ratio, judged := collect(own, compared).median()/collect(laps[r.baseline], compared).median(), absent
			if target := r.target(w, c); target > 0 && c.name != r.baseline {
				judged = atLeast(ratio, target)
			}
			tb.add(c.name, collect(own, application).String(), collect(own, protected).String(), times(ratio), judged,
				collect(own, func(l lap) float64 { return l.cpuSeconds }).String(), memoryCell(own, func(l lap) peakMemory { return l.memory }))
		}
		tb.print(t)
	}
}

func runLap(t *testing.T, w workload, c contender, size int64) lap {
	if c.frozen && w.reads() {
		t.Skip("reads send nothing over the link")
	}
	s := c.start(t, content{size: size})
	mirrored := s.protect != nil
	if w.reads() {
		sequentialWrites.run(t, s, func() {})
		check(t, s.client.Flush())
		if mirrored {
			s.protect()
		}
	}
	timed, then := mirrored && !w.reads() && !c.frozen, func() {}
	if timed {
		then = s.protect
	}
	if c.frozen {
		s.link.Set(rig.Shape{Frozen: true})
	}
	syncFolders(t, s.folders)

	cpuBefore := cpuSeconds(t, s.pids)
	requests, protecting := w.run(t, s, then)
	result := lap{application: w.rate(size, requests), protected: math.NaN(), cpuSeconds: cpuSeconds(t, s.pids) - cpuBefore}
	if timed {
		result.protected = w.rate(size, requests+protecting)
	}
	if c.frozen {
		if m := s.mirrorStatus(); m.PendingBytes == 0 {
			t.Fatalf("the mirror lacks nothing, though its link is frozen: %+v", m)
		}
		s.link.Set(rig.Shape{})
		s.protect()
	}
	result.memory = s.peakMemory()

	served := s.served(t)
	// fio's generator repeats a block now and then, by chance.
	if served.dataBytes != size || served.distinctBytes < size*99/100 {
		t.Fatalf("the volume should hold %d bytes that do not repeat, and has %+v", size, served)
	}
	if mirrored {
		s.checkMirror(t, served)
	}
	return result
}
