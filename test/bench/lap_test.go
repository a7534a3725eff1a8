//go:build bench

package bench

import (
	"bytes"
	"context"
	"math"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/test/rig"
)

// contender is one way to serve a volume.
type contender struct {
	name  string
	start func(testing.TB, content) *system
	// frozen says that its link passes nothing until the workload has ended.
	frozen bool
	// watched, unless 0, is how often its status is read during the workload. That takes CPU.
	watched time.Duration
	// hinder, unless nil, is in force during the workload, until its result is called.
	hinder func(*system) func()
}

func (c contender) String() string { return c.name }

// lap is one contender's result in one round. The rates are in the workload's unit.
type lap struct {
	application, protected float64
	outcome                outcome
	statuses               statuses
	usage                  usage
	memory                 peakMemory
}

func applicationRate(l lap) float64 { return l.application }
func protectedRate(l lap) float64   { return l.protected }

// evidenceHeadings and evidenceCells end the rows of a table of laps.
var evidenceHeadings = append(slices.Clone(usageHeadings), memoryHeading)

func evidenceCells(laps []lap) []string {
	return append(usageCells(laps), memoryCell(laps, func(l lap) peakMemory { return l.memory }))
}

// runLap starts a contender on a fresh volume, measures a workload, and checks the mirror.
func runLap(t *testing.T, w workload, c contender, size int64) lap {
	if c.frozen && w.reads() {
		t.Skip("reads send nothing over the link")
	}
	first := content{size: size}
	if w.filled() {
		first.data = halfCompressible(size)
	}
	s := c.start(t, first)
	if w.reads() {
		s.fill(t, sequentialWrites)
	}
	result := c.measure(t, s, w)

	want, served := max(result.outcome.movedBytes, int64(len(first.data))), s.served(t)
	if w.filled() && served == takeCensus(t, bytes.NewReader(first.data)) {
		t.Fatal("the volume has not changed")
	}
	// fio's generator repeats a block now and then, by chance.
	if served.dataBytes != want || served.distinctBytes < want*99/100 {
		t.Fatalf("the volume should hold %d bytes that do not repeat, and has %+v", want, served)
	}
	if s.protect != nil {
		s.checkMirror(t, served)
	}
	return result
}

// fill runs a workload that is not measured, and leaves it protected.
func (s *system) fill(t testing.TB, w workload) {
	t.Helper()
	w.run(t, s, func() {}, func() {})
	check(t, s.client.Flush())
	if s.protect != nil {
		s.protect()
	}
}

// measure runs a workload on the contender's system, and leaves it protected.
func (c contender) measure(t testing.TB, s *system, w workload) lap {
	t.Helper()
	timed := s.protect != nil && !w.reads() && !c.frozen && c.hinder == nil
	if c.frozen {
		s.link.Set(rig.Shape{Frozen: true})
	}
	syncFolders(t, s.folders)

	result, watched := lap{protected: math.NaN()}, func() statuses { return nil }
	if c.watched > 0 {
		watched = s.watch(t, c.watched)
	}
	var used func() usage
	release := func() {}
	done := w.run(t, s, func() {
		if used = s.meterUsage(t); c.hinder != nil {
			release = c.hinder(s)
		}
	}, func() {
		release()
		if result.statuses = watched(); timed {
			s.protect()
		}
		result.usage = used()
	})
	result.outcome, result.application = done, w.rate(done.movedBytes, done.requests)
	if timed {
		result.protected = w.rate(done.movedBytes, done.requests+done.afterwards)
	}
	if c.frozen {
		if m := s.mirrorStatus(); m.PendingBytes == 0 {
			t.Fatalf("the mirror lacks nothing, though its link is frozen: %+v", m)
		}
		s.link.Set(rig.Shape{})
	}
	if c.frozen || c.hinder != nil {
		s.protect()
	}
	result.memory = s.peakMemory()
	return result
}

// statuses are a group's, at even intervals.
type statuses []report.Group

// lagMillis leaves out none of them, so a percentile of it is one of time.
func (all statuses) lagMillis() samples {
	return collect(all, func(g report.Group) float64 { return 1000 * g.Mirrors[0].LagSeconds })
}

// lagAt returns a percentile of the lag in a lap.
func lagAt(percent float64) func(lap) float64 {
	return func(l lap) float64 { return l.statuses.lagMillis().percentile(percent) }
}

// watch polls the primary. It returns a function that stops that, and gives the statuses
// from the first write on.
func (s *system) watch(t testing.TB, interval time.Duration) func() statuses {
	before := s.primary.Group(groupName).WrittenBytes
	ctx, stop := context.WithCancel(t.Context())
	var seen statuses
	var poller errgroup.Group
	poller.Go(func() error {
		for next := time.Now(); ctx.Err() == nil; time.Sleep(time.Until(next)) {
			status, err := control.Status.Call(t.Context(), s.primary.Dir, control.Nothing{}, control.Watcher{})
			if err != nil {
				return err
			}
			// A slow answer stands for each poll that it has held up.
			for ; !next.After(time.Now()); next = next.Add(interval) {
				if g := status.Groups[0]; g.WrittenBytes > before {
					seen = append(seen, g)
				}
			}
		}
		return nil
	})
	return func() statuses {
		t.Helper()
		stop()
		check(t, poller.Wait())
		return seen
	}
}
