//go:build bench

package bench

import (
	"testing"

	"rmirror/test/rig"
)

// goal is the least ratio of rmirror's rate to a peer's.
type goal struct {
	work       workload
	view, peer string
	rate       func(lap) float64
	least      float64
}

var speedGoals = []goal{
	{randomWrites, "protected", "qemu", protectedRate, 2},
	{randomWrites, "application", "nbdkit", applicationRate, 1},
	{sequentialWrites, "protected", "qemu", protectedRate, 1.25},
	{flushedWrites, "application", "qemu", applicationRate, 1.25},
	{randomReads, "application", "nbdkit", applicationRate, 1},
}

// TestSpeed compares rmirror with a server that mirrors nothing, and with QEMU's mirror.
func TestSpeed(t *testing.T) {
	results := race{
		title: "Speed beside peers",
		contenders: []contender{
			setup{}.as("rmirror"),
			{name: "qemu", start: func(t testing.TB, first content) *system { return startQEMU(t, first, nil) }},
			{name: "nbdkit", start: startNbdkit},
		},
		baseline: "qemu", workloads: "random,sequential,flushed,read", multiple: 4, chart: "speed",
	}.run(t)

	tb := table{title: "Speed against the targets", note: "From the same laps."}
	tb.add("Work", "Rate", "rmirror", "Peer", "The peer's", "rmirror ÷ peer", "Target", "rmirror's limit")
	for _, g := range speedGoals {
		if results[g.work.name] == nil {
			continue
		}
		own, peers := collect(results[g.work.name]["rmirror"], g.rate), collect(results[g.work.name][g.peer], g.rate)
		ratio := own.median() / peers.median()
		tb.add(g.work.title, g.view+", "+g.work.unit(), own.String(), g.peer, peers.String(), times(ratio), atLeast(ratio, g.least),
			medianUsage(results[g.work.name]["rmirror"]).limit())
	}
	tb.print(t)
}

// TestFrozenLink shows whether the application waits for the link. The healthy side
// has no proxy in its link, which would take CPU from it.
func TestFrozenLink(t *testing.T) {
	race{
		title: "A frozen link",
		contenders: []contender{
			setup{}.as("healthy"),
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
		contenders: []contender{setup{}.as("defaults"), setup{settings: "--delta off"}.as("delta-off")},
		baseline:   "delta-off", workloads: "random,sequential",
		target: func(workload, contender) float64 { return 0.9 },
	}.run(t)
}
