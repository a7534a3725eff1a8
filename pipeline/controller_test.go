package pipeline

import (
	"math"
	"testing"
	"testing/synctest"
	"time"
)

var defaults = Tuning{Alpha: 0.5, Beta: 0.5, MinInterval: time.Millisecond, MaxInterval: 250 * time.Millisecond}

// sites is a primary and a mirror whose stages take a fixed time and a time per request.
type sites struct {
	controller *Controller
	// perRequestOnLink is in both stages, as one sends while the other receives.
	perRequestOnLink time.Duration
	lastSeal         time.Time
}

const arrivalsPerSecond = 5000

// period seals what has arrived by the clock, runs both stages, and returns the next interval.
func (s *sites) period() time.Duration {
	time.Sleep(time.Until(s.lastSeal.Add(s.controller.Interval())))
	requests := int(time.Since(s.lastSeal).Seconds() * arrivalsPerSecond)
	s.lastSeal = time.Now()
	primary := 4*time.Millisecond + time.Duration(requests)*(20*time.Microsecond+s.perRequestOnLink)
	mirror := 16*time.Millisecond + time.Duration(requests)*(30*time.Microsecond+s.perRequestOnLink)
	time.Sleep(primary)
	s.controller.StageDone(primary)
	s.controller.Processed(requests, primary)
	s.controller.Replied(mirror)
	return s.controller.Interval()
}

// settle runs 20 periods, checks that the next 50 stay within 2%, and returns the interval.
func (s *sites) settle(t *testing.T) time.Duration {
	t.Helper()
	var settled time.Duration
	for range 20 {
		settled = s.period()
	}
	for range 50 {
		if next := s.period(); !near(next, settled) {
			t.Fatalf("the interval was %v after 20 periods, and moved on to %v", settled, next)
		}
	}
	return settled
}

func near(a, b time.Duration) bool { return math.Abs(float64(a-b)) <= 0.02*float64(b) }

func TestTheIntervalSettlesFromEitherStartAndAgainWhenTheLinkSlows(t *testing.T) {
	// With α = β = ½ the fixed point is T = (primary + 2·mirror) / 3.
	expected := func(link time.Duration) time.Duration {
		load := arrivalsPerSecond * (80*time.Microsecond/3 + link).Seconds()
		return time.Duration(float64(12*time.Millisecond) / (1 - load))
	}
	for _, start := range []time.Duration{15 * time.Millisecond, 30 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			s := &sites{controller: NewController(defaults, start), lastSeal: time.Now()}
			for _, link := range []time.Duration{50 * time.Microsecond, 110 * time.Microsecond} {
				s.perRequestOnLink = link
				if got := s.settle(t); !near(got, expected(link)) {
					t.Errorf("from %v, with %v a request on the link: settled at %v, want %v", start, link, got, expected(link))
				}
			}
		})
	}
}

func TestTheBoundsHoldTheInterval(t *testing.T) {
	c := NewController(defaults, InitialInterval)
	if c.Replied(time.Hour); c.Interval() != defaults.MaxInterval {
		t.Errorf("after a slow reply: %v", c.Interval())
	}
	for range 20 {
		c.StageDone(0)
	}
	if c.Interval() != defaults.MinInterval {
		t.Errorf("after quick stages: %v", c.Interval())
	}
	if c.Tune(Tuning{MinInterval: time.Second, MaxInterval: time.Second}); c.Interval() != time.Second {
		t.Errorf("after new bounds: %v", c.Interval())
	}
}

func TestAlphaAndBetaWeighTheirOwnSites(t *testing.T) {
	c := NewController(Tuning{Alpha: 0.25, Beta: 0.75, MaxInterval: time.Second}, 100*time.Millisecond)
	if c.StageDone(20 * time.Millisecond); c.Interval() != 80*time.Millisecond {
		t.Errorf("formula 1 gives %v", c.Interval())
	}
	if c.Replied(40 * time.Millisecond); c.Interval() != 50*time.Millisecond {
		t.Errorf("formula 2 gives %v", c.Interval())
	}
}

func TestTheBatchLimitFollowsRecentCapacity(t *testing.T) {
	c := NewController(defaults, 100*time.Millisecond)
	for range 100_000 { // days at 100,000 requests a second
		c.Processed(200_000, 2*time.Second)
	}
	if limit := c.BatchLimit(); limit < 9999 || limit > 10_000 {
		t.Errorf("the limit is %d, want 10000", limit)
	}
	for range 30 {
		c.Processed(10_000, time.Second)
	}
	if limit := c.BatchLimit(); limit < 1000 || limit > 1010 {
		t.Errorf("half a minute after a slowdown the limit is %d, want 1000", limit)
	}
}

func TestModesAreTwoSettings(t *testing.T) {
	for mode, want := range map[Mode]struct {
		overlaps bool
		workers  int
	}{Serial: {false, 1}, Fine: {true, 1}, Threaded: {false, 6}, Hybrid: {true, 6}} {
		if mode.Overlaps() != want.overlaps || mode.Workers(6) != want.workers {
			t.Errorf("%s: overlaps %v with %d workers", mode, mode.Overlaps(), mode.Workers(6))
		}
	}
}
