//go:build bench

package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/control"
	"rmirror/internal/site"
	"rmirror/internal/timeline"
	"rmirror/internal/units"
)

var pointCount = flag.Int("points", 100_000, "how many points the longer history has; the shorter has a tenth")

// leastRate is the share of the protected rate that history must leave.
const leastRate = 0.85

// keeping is one way to run a mirror.
type keeping struct{ name, window, settings string }

func (k keeping) String() string { return k.name }

func (k keeping) start(t testing.TB, first content) *system {
	return startRmirror(t, first, written, nil, k.settings, "--history", k.window)
}

var (
	noHistory   = keeping{name: "off", window: "0"}
	withHistory = keeping{name: "history", window: "24h"}
	everyWrite  = keeping{name: "every-write", window: "24h", settings: "--coalesce=false"}
)

// historyBytes returns the size of the mirror's history, once it has all of a point.
func (s *system) historyBytes() int64 {
	s.mirror.Stop()
	s.mirror.Start()
	if window := s.mirror.Group(groupName).History; window != nil {
		return window.Bytes
	}
	return 0
}

// TestHistoryOfTraces counts what history keeps of real programs' writes, and what that costs.
func TestHistoryOfTraces(t *testing.T) {
	if *traceFolder == "" {
		compareHistories(t, recordSQLite(t, *transactions))
		return
	}
	for _, file := range choose(t, *traceNames, findTraces(t, *traceFolder)) {
		compareHistories(t, file.load(t))
	}
}

func compareHistories(t *testing.T, r recording) {
	type result struct{ share, rate float64 }
	rows := choose(t, *sideNames, []keeping{noHistory, withHistory, everyWrite})
	results := takeTurns(t, r.name, rows, func(t *testing.T, k keeping) result {
		s := k.start(t, content{size: block.RoundUp(int64(len(r.base))), data: r.base})
		before, first := s.historyBytes(), s.mirrorStatus().Point
		s.awaitStreaming(t)
		syncFolders(t, s.folders)
		start := time.Now()
		writtenBytes, disk := r.replay(t, s.client, block.Size)
		s.protect()
		took := time.Since(start)
		s.checkMirror(t, takeCensus(t, bytes.NewReader(disk)))
		if k != noHistory && takeCensus(t, s.openSnapshot(t, "base", first)) != takeCensus(t, bytes.NewReader(r.base)) {
			t.Fatal("the history does not lead back to the base image")
		}
		return result{float64(s.historyBytes()-before) / float64(writtenBytes), float64(writtenBytes) / mebibyte / took.Seconds()}
	})
	tb := table{title: "History: " + r.name, note: r.origin + "\nThe history's bytes are its log and its index. The trace is replayed with no pauses."}
	tb.add("Mirror", "History ÷ written", "Target", "Protected, MiB/s", "÷ off", "Target")
	rate := func(r result) float64 { return r.rate }
	for _, k := range rows {
		share, rates := collect(results[k.name], func(r result) float64 { return r.share }), collect(results[k.name], rate)
		ratio, small, cheap := rates.median()/collect(results[noHistory.name], rate).median(), absent, absent
		if k != noHistory && r.name == "postgres" {
			small = verdict(share.median(), "≤ 0.25", share.median() <= 0.25)
		}
		if k == withHistory {
			cheap = atLeast(ratio, leastRate)
		}
		tb.add(k.name, share.String(), small, rates.String(), times(ratio), cheap)
	}
	tb.print(t)
}

// TestHistoryCost shows what history takes from the protected rate: on a fresh volume, and
// at worst, where each write replaces unrelated data that must be kept whole.
func TestHistoryCost(t *testing.T) {
	for _, filled := range []bool{false, true} {
		var contenders []contender
		for _, k := range []keeping{noHistory, withHistory} {
			contenders = append(contenders, contender{name: k.name, start: func(t testing.TB, first content) *system {
				if filled {
					first.data = halfCompressible(first.size)
				}
				return k.start(t, first)
			}})
		}
		race{
			title:      map[bool]string{false: "The cost of history", true: "The cost of history, with the volume filled first"}[filled],
			contenders: contenders, baseline: noHistory.name, workloads: "random,sequential",
			target: func(workload, contender) float64 { return leastRate },
		}.run(t)
	}
}

// openSnapshot is lvcreate -s, without the time that starting a process takes.
func (s *system) openSnapshot(t testing.TB, name string, at timeline.Point) *io.SectionReader {
	t.Helper()
	request := control.SnapshotRequest{Group: groupName, At: fmt.Sprint(at), Snapshots: []site.NewSnapshot{{Name: name, Origin: "disk"}}}
	must(control.CreateSnapshots.Call(context.Background(), s.mirror.Dir, request, control.Watcher{}))(t)
	client := s.mirror.Dial(groupName + "/" + name)
	return io.NewSectionReader(client, 0, client.Size())
}

type pointTotal int

func (p pointTotal) String() string { return fmt.Sprint(int(p)) }

// TestSnapshotOpening times the way to the first read of a snapshot, in histories of two lengths.
func TestSnapshotOpening(t *testing.T) {
	const size, opens = 64 * mebibyte, 9
	type result struct {
		millis, worst float64
		memory        peakMemory
	}
	lengths := []pointTotal{pointTotal(*pointCount / 10), pointTotal(*pointCount)}
	results := takeTurns(t, "points", lengths, func(t *testing.T, points pointTotal) result {
		s := everyWrite.start(t, content{size: size})
		first, data := s.mirrorStatus().Point, make([]byte, block.Size)
		for i := range uint64(points) { // every other write counts up in the first block
			binary.LittleEndian.PutUint64(data, i/2+1)
			must(s.client.WriteAt(data, int64(i%2)*(1+rand.Int64N(size/block.Size-1))*block.Size))(t)
		}
		s.protect()
		r := result{memory: s.peakMemory()}
		s.historyBytes() // for the restart, after which nothing is cached
		var millis samples
		for i := range opens {
			writes := 2 * (i * int(points) / 2 / opens)
			start := time.Now()
			must(s.openSnapshot(t, fmt.Sprint("at", i), first+timeline.Point(writes)).ReadAt(data, 0))(t)
			if millis = append(millis, time.Since(start).Seconds()*1000); binary.LittleEndian.Uint64(data) != uint64(writes/2) {
				t.Fatalf("after %d writes the first block holds %d", writes, binary.LittleEndian.Uint64(data))
			}
		}
		r.millis, r.worst, r.memory.mirror = millis.median(), millis.highest(), max(r.memory.mirror, s.peakMemory().mirror)
		return r
	})
	tb := table{
		title: "Opening a snapshot",
		note:  fmt.Sprintf("Each write to a volume of %s is a point. The clock runs from lvcreate -s until a block that every other point changes has\nbeen read, at %d points from the oldest on, after a restart of the mirror.", units.Size(size), opens),
	}
	tb.add("Points", "Median, ms", "Target", "Slowest, ms", "Target", memoryHeading)
	median := func(r result) float64 { return r.millis }
	for _, points := range lengths {
		own := results[points.String()]
		ratio, worst := collect(own, median).median()/collect(results[lengths[0].String()], median).median(), collect(own, func(r result) float64 { return r.worst })
		tb.add(points.String(), collect(own, median).String(), verdict(ratio, times(ratio)+", ≤ 2×", ratio <= 2),
			worst.String(), verdict(worst.highest(), "< 1000", worst.highest() < 1000), memoryCell(own, func(r result) peakMemory { return r.memory }))
	}
	tb.print(t)
}
