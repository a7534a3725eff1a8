package volume

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/feed"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/settings"
)

// gate slows writers down, where the administrator has asked for that with
// --max-iops or --when-behind throttle. A writer passes once the debts of those
// before it are paid off, at the rates that are allowed at the time.
type gate struct {
	group    *Group
	settings atomic.Pointer[settings.Settings]

	turn            monitor.Turn
	requests, bytes float64 // owed; slightly negative after a pause
	paid            time.Time
}

// gateTick is how soon a waiting writer notices a new rate, and the longest pause
// that earns credit.
const gateTick = 10 * time.Millisecond

func newGate(g *Group) *gate { return &gate{group: g, turn: monitor.NewTurn()} }

func (g *gate) retune(s settings.Settings) { g.settings.Store(&s) }

// admit waits until the first of the changes may be made, and returns those that may.
// Unless charge is set, they leave no debt.
func (g *gate) admit(ctx context.Context, changes []block.Change, charge bool) ([]block.Change, error) {
	if s := g.settings.Load(); s.MaxIOPS == 0 && s.WhenBehind != settings.Throttle {
		return changes, nil
	}
	g.turn.Take()
	defer g.turn.Done()
	for {
		requestRate, byteRate := g.rates()
		now := time.Now()
		elapsed := min(now.Sub(g.paid), time.Hour).Seconds()
		g.requests, g.bytes, g.paid = payOff(g.requests, requestRate, elapsed), payOff(g.bytes, byteRate, elapsed), now

		n, requests, bytes := 0, g.requests, g.bytes
		for ; n < len(changes) && requests <= 0 && bytes <= 0 && byteRate > 0; n++ {
			requests, bytes = requests+1, bytes+float64(block.RoundUp(int64(len(changes[n].Data))))
		}
		if charge {
			g.requests, g.bytes = requests, bytes
		}
		if n > 0 {
			return changes[:n], nil
		}
		wait := gateTick.Seconds()
		if byteRate > 0 {
			wait = min(wait, max(g.requests/requestRate, g.bytes/byteRate))
		}
		if err := monitor.Sleep(ctx, time.Duration(wait*float64(time.Second))+time.Microsecond); err != nil {
			return nil, err
		}
	}
}

func payOff(debt, rate, seconds float64) float64 {
	return max(debt-rate*seconds, -rate*gateTick.Seconds())
}

// unlimited is a rate that no writer reaches, and that arithmetic can still use.
const unlimited = math.MaxInt64

func (g *gate) rates() (requests, bytes float64) {
	s := g.settings.Load()
	requests, bytes = unlimited, unlimited
	if s.MaxIOPS > 0 {
		requests = float64(s.MaxIOPS)
	}
	if s.WhenBehind == settings.Throttle {
		for _, f := range g.group.feeds.All() {
			if flow := f.Flow(); !flow.MemoryOnly {
				bytes = min(bytes, throttledRate(flow, flow.Lag(), s.RPO))
			}
		}
	}
	return requests, bytes
}

// throttledRate is the bytes a second that writers get. It falls smoothly from three
// times what the mirror takes, with no backlog, to nothing at three quarters of the
// RPO. The lag therefore settles at half the RPO. A catch-up cannot hold the RPO, and
// writers get half its rate, so that it ends.
func throttledRate(flow feed.Flow, lag, rpo time.Duration) float64 {
	const assumedDrain = 128 << 10
	drain := flow.Drain
	if drain == 0 {
		drain = assumedDrain
	}
	if flow.State == report.CatchingUp {
		return drain / 2
	}
	used := max(lag.Seconds(), float64(flow.Bytes)/drain) / rpo.Seconds()
	return max(0, drain*4*(0.75-used))
}
