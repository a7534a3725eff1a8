//go:build bench

package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"rmirror/internal/block"
	"rmirror/internal/nbd"
	"rmirror/internal/plan"
	"rmirror/internal/report"
	"rmirror/internal/units"
	"rmirror/test/rig"
)

var (
	linkRate     = flag.String("link", "20Mbit", "the rate of the link that plan is checked on")
	roundTrip    = flag.Duration("rtt", 40*time.Millisecond, "that link's round trip")
	utilisations = flag.String("loads", "30,60,85", "the writes, in percent of that link's rate")
	steadyTime   = flag.Duration("steady", 3*time.Second, "how long to watch the lag")
	outageTime   = flag.Duration("outage", time.Second, "how long the link is down")
)

const (
	// planTolerance is how far from a prediction a measurement may be, as a share of it.
	planTolerance = 0.25
	pollInterval  = 2 * time.Millisecond
	// planVolumeBytes is so large that no write overwrites one that is still on its way.
	planVolumeBytes = 256 * mebibyte
)

// load is a rate of writes, in percent of the link's.
type load int

func (l load) String() string { return strconv.Itoa(int(l)) }

// comparison is a figure as measured and as predicted.
type comparison struct {
	name                string
	measured, predicted float64
}

// TestPlan checks the plan command's answers against a throttled link.
func TestPlan(t *testing.T) {
	shape := rig.Shape{BytesPerSecond: must(units.ParseRate(*linkRate))(t), Delay: *roundTrip / 2}
	var loads []load
	for text := range strings.SplitSeq(*utilisations, ",") {
		percent := must(strconv.Atoi(text))(t)
		if percent <= 0 || percent >= 100 || shape.BytesPerSecond == 0 {
			t.Fatal("the link needs a rate, and each load must be from 1 to 99")
		}
		loads = append(loads, load(percent))
	}
	results := takeTurns(t, "load", loads, func(t *testing.T, l load) []comparison { return checkPlan(t, shape, l) })

	tb := table{
		title: fmt.Sprintf("`rmirror plan` against a link of %s with a round trip of %v", units.BitRate(float64(shape.BytesPerSecond)), *roundTrip),
		note: fmt.Sprintf("Paced 4 KiB writes of random data. The link is down for %v. The outage that plan is given lasts until\n"+
			"the primary has reconnected, and the catch-up from then until the lag is back at its usual peak.\n"+
			"`plan VG` takes the round trip from the handshake, which a proxy shortens by a quarter.", *outageTime),
	}
	tb.add("Load", "Figure", "Measured", "Predicted", "Measured ÷ predicted", "Target")
	for _, l := range loads {
		own := results[l.String()]
		for i := 0; len(own) > 0 && i < len(own[0]); i++ {
			ratio := collect(own, func(c []comparison) float64 { return c[i].measured / c[i].predicted }).median()
			tb.add(l.String()+"%", own[0][i].name,
				collect(own, func(c []comparison) float64 { return c[i].measured }).String(),
				collect(own, func(c []comparison) float64 { return c[i].predicted }).String(),
				times(ratio), verdict(ratio, fmt.Sprintf("within %g%%", 100*planTolerance), math.Abs(ratio-1) <= planTolerance))
		}
	}
	tb.print(t)
}

func checkPlan(t *testing.T, shape rig.Shape, l load) []comparison {
	rate := shape.BytesPerSecond * int64(l) / 100
	s := startRmirror(t, content{size: planVolumeBytes}, written, &shape, "")
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var writer errgroup.Group
	writer.Go(func() error { return writeSteadily(ctx, s.client, rate) })

	// The time for which plan measures the group also lets the interval settle.
	live := predict(t, s, shape, groupName, "--measure", "2s")
	mean, peak := watchLag(s, *steadyTime)
	outage, catchUp, carried := interrupt(t, s, shape, peak)
	stop()
	check(t, writer.Wait())
	s.protect()
	s.checkMirror(t, s.served(t))

	given := predict(t, s, shape, "--rate", fmt.Sprintf("%db", rate), "--rtt", roundTrip.String(), "--outage", outage.String(),
		"--rpo", s.primary.Group(groupName).Settings.RPO.String())
	return []comparison{
		{"Mean lag, ms", 1000 * mean, 1000 * float64(given.link.Lag.Mean)},
		{"Peak lag, ms", 1000 * peak, 1000 * float64(given.link.Lag.Peak)},
		{"Catch-up, s", catchUp.Seconds(), float64(*given.link.CatchUp)},
		{"Link's rate meanwhile, KiB/s", float64(carried) / 1024 / catchUp.Seconds(), float64(shape.BytesPerSecond) / 1024},
		{"`plan VG`: writes, KiB/s", float64(rate) / 1024, live.written / 1024},
		{"`plan VG`: mean lag, ms", 1000 * mean, 1000 * float64(live.link.Lag.Mean)},
	}
}

type prediction struct {
	written float64
	link    plan.Link
}

func predict(t testing.TB, s *system, shape rig.Shape, args ...string) prediction {
	t.Helper()
	result := rig.RunJSON[struct {
		Written float64 `json:"written_bytes_per_second"`
		plan.Plan
	}](s.primary, append([]string{"plan", "--payload", "--link", fmt.Sprintf("%db", shape.BytesPerSecond)}, args...)...)
	link := result.Links[0]
	// What plan says never comes is a miss, and no failure.
	never := plan.Seconds(math.Inf(1))
	link.Lag, link.CatchUp = cmp.Or(link.Lag, &plan.Lag{Mean: never, Peak: never}), cmp.Or(link.CatchUp, &never)
	return prediction{result.Written, link}
}

// writeSteadily writes by a timetable, so that a late write does not lower the rate.
func writeSteadily(ctx context.Context, to *nbd.Client, bytesPerSecond int64) error {
	data, start := make([]byte, block.Size), time.Now()
	for done := int64(0); ctx.Err() == nil; done += block.Size {
		time.Sleep(time.Until(start.Add(time.Duration(float64(done) / float64(bytesPerSecond) * float64(time.Second)))))
		rand.Read(data)
		if _, err := to.WriteAt(data, done%to.Size()); err != nil {
			return err
		}
	}
	return nil
}

// watchLag polls status, and returns the lag's mean over time and the mean of its
// peaks, in seconds. The lag grows with the clock until a reply comes, which is taken
// to be halfway between two polls.
func watchLag(s *system, duration time.Duration) (mean, peak float64) {
	var peaks samples
	var area float64
	previous, start := s.mirrorStatus(), time.Now()
	then := start
	for then.Sub(start) < duration {
		time.Sleep(pollInterval)
		present, now := s.mirrorStatus(), time.Now()
		gap := now.Sub(then).Seconds()
		area += gap * (previous.LagSeconds + present.LagSeconds) / 2
		if present.Point != previous.Point {
			peaks = append(peaks, previous.LagSeconds+gap/2)
		}
		previous, then = present, now
	}
	return area / then.Sub(start).Seconds(), peaks.mean()
}

// interrupt takes the link down for a while. It returns the time until the primary
// has reconnected, the time from then until the lag is as usual, and the bytes that the
// link carried in that time. Those show whether the proxy kept up its rate, on which a
// catch-up under a high load depends steeply.
func interrupt(t testing.TB, s *system, shape rig.Shape, usualLagSeconds float64) (outage, catchUp time.Duration, carried int64) {
	t.Helper()
	await := func(done func(report.Mirror) bool) time.Time {
		rig.Eventually(t, func() error {
			if m := s.mirrorStatus(); !done(m) {
				return fmt.Errorf("the mirror is %s, %s behind", m.Describe(), units.Seconds(m.LagSeconds))
			}
			return nil
		})
		return time.Now()
	}
	cut := time.Now()
	s.link.Set(rig.Shape{Down: true})
	await(func(m report.Mirror) bool { return m.State == report.Disconnected })
	time.Sleep(*outageTime - time.Since(cut))
	s.link.Set(shape)
	back := await(func(m report.Mirror) bool { return m.State != report.Disconnected })
	before := s.link.Bytes()
	usual := await(func(m report.Mirror) bool { return m.LagSeconds <= usualLagSeconds })
	return back.Sub(cut), usual.Sub(back), s.link.Bytes() - before
}
