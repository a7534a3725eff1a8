//go:build bench

package bench

import (
	"fmt"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

const (
	slowSync     = 8 * time.Millisecond
	wanRoundTrip = 40 * time.Millisecond
	// With this, no flush is measured that fell back to the local disk.
	neverAlone = " --when-alone block"
)

// slowDisk returns a wrapper under which each of a daemon's syncs takes that much longer.
// strace stops a new thread at every system call until it makes one that is traced,
// which is why sigaltstack is: each of Go's threads begins with it.
func slowDisk(t testing.TB, delay time.Duration) []string {
	t.Helper()
	testtool.Need(t, "strace")
	return []string{"strace", "-D", "-f", "--seccomp-bpf", "-qq", "-o", "/dev/null", "-e", "signal=none", "-e", "trace=fsync,fdatasync,sigaltstack",
		"-e", fmt.Sprint("inject=fsync,fdatasync:delay_exit=", delay.Microseconds())}
}

// ackContenders are the ways to answer a flush without a remote sync.
func ackContenders(wrapper []string) []contender {
	sites := setup{primaryWrapper: wrapper, mirrorWrapper: wrapper}
	loose := sites.with("--ack memory --quorum any" + neverAlone)
	loose.memoryPeer = true
	return []contender{sites.as("local"), sites.with("--ack memory" + neverAlone).as("memory"), loose.as("memory-any")}
}

const ackNote = "local is `--ack local`. memory is `--ack memory` with one disk mirror, and memory-any adds a `--memory-only` peer and `--quorum any`.\n"

func ackTarget(ratio float64) func(workload, contender) float64 {
	return func(_ workload, c contender) float64 {
		if c.name == "local" {
			return 0
		}
		return ratio
	}
}

// TestAckMemory compares flushes that wait for peers' memory with those of an unmirrored file.
func TestAckMemory(t *testing.T) {
	race{
		title: "Flushes to memory", note: ackNote,
		contenders: append(ackContenders(nil), contender{name: "nbdkit", start: startNbdkit}),
		baseline:   "nbdkit", workloads: "flushed", multiple: 2, chart: "ack-memory", byApplication: true, target: ackTarget(2),
	}.run(t)
}

// TestAckSlowDisk is the experiment of the LND paper: memory against a disk that seeks.
func TestAckSlowDisk(t *testing.T) {
	race{
		title:      "Flushes to memory, with slow disks",
		note:       ackNote + fmt.Sprintf("strace adds %v to each sync of each site.\n", slowSync),
		contenders: ackContenders(slowDisk(t, slowSync)),
		baseline:   "local", workloads: "flushed", multiple: 2, chart: "ack-slow-disk", byApplication: true, target: ackTarget(10),
	}.run(t)
}

// TestAckDisk shows whether the local and the remote sync overlap.
func TestAckDisk(t *testing.T) {
	wrapper := slowDisk(t, slowSync)
	sites := setup{shape: &rig.Shape{Delay: wanRoundTrip / 2}, primaryWrapper: wrapper, mirrorWrapper: wrapper}
	contenders := choose(t, *sideNames, []contender{
		sites.as("local"), sites.with("--ack memory" + neverAlone).as("memory"), sites.with("--ack disk" + neverAlone).as("disk"),
	})
	laps := takeTurns(t, "ack", contenders, func(t *testing.T, c contender) lap { return runLap(t, flushedWrites, c, 8*mebibyte) })

	millis := func(name string) samples {
		return collect(laps[name], func(l lap) float64 { return 1000 / l.application })
	}
	tb := table{
		title: fmt.Sprintf("A flush over a round trip of %v, with syncs of %v", wanRoundTrip, slowSync),
		note: flushedWrites.title + ". `--ack local` measures one sync, and `--ack memory` one round trip.\n" +
			"The syncs overlap if `--ack disk` is nearer to a round trip and one sync than to a round trip and two.",
	}
	tb.addWith(evidenceHeadings, "`--ack`", "Write and flush, ms", "Syncs beyond the round trip", "Target")
	for _, c := range contenders {
		beyond, judged := absent, absent
		if c.name == "disk" {
			syncs := (millis("disk").median() - millis("memory").median()) / millis("local").median()
			beyond, judged = number(syncs), below(syncs, 1.5)
		}
		tb.addWith(evidenceCells(laps[c.name]), c.name, millis(c.name).String(), beyond, judged)
	}
	tb.print(t)
}
