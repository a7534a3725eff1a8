// Package plan works out which link holds which RPO, and how long an outage takes
// to catch up. It is pure arithmetic.
//
// It assumes that writes come at a steady rate, so give it the busiest period's;
// that the link is the only bottleneck; and that no write overwrites a recent one.
package plan

import (
	"math"
	"time"

	"rmirror/internal/settings"
)

// Rate is in bytes a second.
type Rate float64

// Seconds is a length of time. A catch-up may take longer than a time.Duration holds.
type Seconds float64

// Duration returns the time, or the longest that there is.
func (s Seconds) Duration() time.Duration {
	if nanoseconds := float64(s) * 1e9; nanoseconds < math.MaxInt64 {
		return time.Duration(nanoseconds)
	}
	return math.MaxInt64
}

// Plan is the answer to an Input.
type Plan struct {
	// Links has an entry for each of the input's, in the same order.
	Links []Link `json:"links"`
	// Slowest is the slowest link that holds the RPO. It has no room to spare,
	// so it hardly catches up after an outage. It is nil if no link does.
	Slowest *Link `json:"slowest"`
}

// Link is how the sites fare on one link.
type Link struct {
	Rate Rate `json:"bytes_per_second"`
	// Interval is the time between batches that the sites settle on.
	Interval Seconds `json:"interval_seconds"`
	// Utilisation is the share of the link that they need. From 1 on, they fall behind.
	Utilisation float64 `json:"utilisation"`
	// Lag is nil if it grows without bound.
	Lag *Lag `json:"lag"`
	// HoldsRPO says that even the worst lag is within the RPO.
	HoldsRPO bool `json:"holds_rpo"`
	// CatchUp is the time from the end of the outage until the lag is as usual.
	// It is nil if that never comes while the writes go on.
	CatchUp *Seconds `json:"catch_up_seconds"`
	// Spills says that the outage overflows the spool.
	Spills bool `json:"spills"`
}

// Lag is the age of the oldest write that the mirror has not acknowledged. It
// peaks just before each reply, and then drops by one interval.
type Lag struct {
	// Mean is over time.
	Mean Seconds `json:"mean_seconds"`
	// Peak is the mean of the peaks.
	Peak Seconds `json:"peak_seconds"`
	// Worst is the peak when all the sites seal a batch at the same moment.
	Worst Seconds `json:"worst_seconds"`
}

// Make returns the plan for an input, or says which of its values is out of range.
func Make(in Input) (Plan, error) {
	if err := in.check(); err != nil {
		return Plan{}, err
	}
	p := Plan{Links: make([]Link, len(in.Links))}
	for i, rate := range in.Links {
		p.Links[i] = in.link(rate)
	}
	holds := func(rate float64) bool { return in.link(Rate(rate)).HoldsRPO }
	if holds(MaxLink) {
		slowest := in.link(Rate(math.Ceil(leastThat(holds, MinLink, MaxLink))))
		p.Slowest = &slowest
	}
	return p, nil
}

func (in Input) link(rate Rate) Link {
	interval := in.settledInterval(rate)
	l := Link{Rate: rate, Interval: Seconds(interval), Utilisation: in.utilisation(rate, interval)}
	l.Spills = in.spills(in.Outage.Seconds())
	if l.Utilisation >= 1 {
		return l // writers never wait, so there is no steady state for the closed model to find
	}
	service := in.batchBytes(interval) / float64(rate)
	unqueued := interval + in.RoundTrip.Seconds()
	peak := unqueued + pacedResponse(in.Sites, interval, service)
	l.Lag = &Lag{Mean: Seconds(peak - interval/2), Peak: Seconds(peak), Worst: Seconds(unqueued + float64(in.Sites)*service)}
	l.HoldsRPO = float64(l.Lag.Worst) <= in.RPO.Seconds()
	l.CatchUp = in.catchUp(rate)
	return l
}

// intervalBounds returns the range in which the interval adapts, in seconds.
func (in Input) intervalBounds() (shortest, longest float64) {
	tuning := settings.Settings{RPO: in.RPO, MinInterval: in.MinInterval, MaxInterval: in.MaxInterval}.Tuning()
	return tuning.MinInterval.Seconds(), tuning.MaxInterval.Seconds()
}

// settledInterval returns where the interval comes to rest. It moves towards the
// time that a batch takes to send, which is the shorter of the two whenever the
// link keeps up. So it falls until the overhead of small batches fills the link.
func (in Input) settledInterval(link Rate) float64 {
	shortest, longest := in.intervalBounds()
	return leastThat(func(interval float64) bool { return in.utilisation(link, interval) < 1 }, shortest, longest)
}

func (in Input) utilisation(link Rate, interval float64) float64 {
	return float64(in.Sites) * in.batchBytes(interval) / interval / float64(link)
}

const (
	// batchOverhead is the bytes of a batch's outline, checksums and frame.
	batchOverhead = 100
	// A packet has Ethernet, IP and TCP headers, as sized in the PRINS paper.
	packetPayload, packetHeaders = 1500, 112
)

// encodedBytes returns the size of one site's batch for an interval.
func (in Input) encodedBytes(interval float64) float64 {
	if in.Written == 0 {
		return 0
	}
	return float64(in.Written)*interval/in.Saving + batchOverhead
}

// batchBytes returns what one site's batch for an interval takes of the link.
func (in Input) batchBytes(interval float64) float64 { return in.onLink(in.encodedBytes(interval)) }

// onLink adds the headers of a message's packets, of which the last is half full on average.
func (in Input) onLink(bytes float64) float64 {
	if in.PayloadOnly || bytes == 0 {
		return bytes
	}
	return bytes + packetHeaders*max(1, bytes/packetPayload+0.5)
}

// leastThat returns the least number from low to high for which a condition
// holds, or high if there is none. Once it holds, it must hold for greater ones.
func leastThat(holds func(float64) bool, low, high float64) float64 {
	if holds(low) {
		return low
	}
	for range 64 {
		if middle := (low + high) / 2; holds(middle) {
			high = middle
		} else {
			low = middle
		}
	}
	return high
}
