package plan

import (
	"encoding/json"
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// typical sends 1 MB a second.
func typical() Input {
	return Input{
		Written: 20e6, Saving: 20, Compression: 2, RPO: time.Second, RoundTrip: 40 * time.Millisecond,
		Sites: 1, PayloadOnly: true, Outage: 100 * time.Second, SpoolBytes: 1e9, VolumeBytes: 1e12,
	}
}

func mustMake(t *testing.T, in Input, links ...Rate) Plan {
	t.Helper()
	in.Links = links
	p, err := Make(in)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestOneSiteOnAnAmpleLink(t *testing.T) {
	l := mustMake(t, typical(), 2e6).Links[0]
	// Every 20 ms a batch of 20,100 bytes takes 10.05 ms to send.
	requireNear(t, "the interval", float64(l.Interval), 0.02, 1e-9)
	requireNear(t, "the utilisation", l.Utilisation, 0.5025, 1e-9)
	requireNear(t, "the mean lag", float64(l.Lag.Mean), 0.01+0.01005+0.04, 1e-9)
	requireNear(t, "the worst lag", float64(l.Lag.Worst), 0.02+0.01005+0.04, 1e-9)
	// 100 MB of backlog drains at the spare 1 MB a second.
	requireNear(t, "the catch-up", float64(*l.CatchUp), 100, 0.001)
	if !l.HoldsRPO || l.Spills {
		t.Errorf("got %+v, want it to hold the RPO from the spool", l)
	}
}

func TestTheIntervalGrowsWhenOverheadFillsTheLink(t *testing.T) {
	in := typical()
	l := mustMake(t, in, 1.002e6).Links[0]
	interval := 0.03
	for range 20_000 { // the controller's own rule
		interval = min(max((interval+in.batchBytes(interval)/1.002e6)/2, 0.02), 0.25)
	}
	requireNear(t, "the interval", float64(l.Interval), interval, 0.001)
	requireNear(t, "the interval", float64(l.Interval), batchOverhead/2000.0, 0.001)
}

func TestALongRoundTripNeedsAFasterLinkOrDefeatsAll(t *testing.T) {
	in := typical()
	requireNear(t, "the slowest link", float64(mustMake(t, in).Slowest.Rate), 1e6+4*batchOverhead, 1e-5)
	in.RoundTrip = 979 * time.Millisecond // which leaves 1 ms to send 20 ms of writes
	requireNear(t, "the slowest link", float64(mustMake(t, in).Slowest.Rate), 20.1e6, 1e-5)
	in.RoundTrip = in.RPO
	if p := mustMake(t, in, 1e12); p.Slowest != nil || p.Links[0].HoldsRPO {
		t.Errorf("a round trip as long as the RPO gives %+v", p)
	}
}

func TestCatchUpPastTheSpool(t *testing.T) {
	in := typical()
	in.Outage = 10_000 * time.Second
	// 200 GB compress to 100 GB. Each round takes a quarter of the one before,
	// until the 625 s of the second fit the spool, and drain in 625/39 s.
	l := mustMake(t, in, 40e6).Links[0]
	requireNear(t, "the catch-up", float64(*l.CatchUp), 2500+625+625.0/39, 0.001)
	if !l.Spills {
		t.Error("10 GB of batches fit a spool of 1 GB")
	}
	if l := mustMake(t, in, 5e6).Links[0]; l.CatchUp != nil || !l.HoldsRPO {
		t.Errorf("got %+v, want a link that holds the stream but falls behind without deltas", l)
	}
	in.VolumeBytes = 4e9 // the same link sends all of this in 400 s
	requireNear(t, "the catch-up", float64(*mustMake(t, in, 5e6).Links[0].CatchUp), 400+400.0/4, 0.001)
}

func TestValuesOutOfRangeAreNamed(t *testing.T) {
	for name, spoil := range map[string]func(*Input){
		"rate of writes":    func(in *Input) { in.Written = Rate(math.NaN()) },
		"the saving must":   func(in *Input) { in.Saving = 0 },
		"compression alone": func(in *Input) { in.Compression = math.Inf(1) },
		"RPO":               func(in *Input) { in.RPO = 0 },
		"interval":          func(in *Input) { in.MinInterval = -1 },
		"round trip":        func(in *Input) { in.RoundTrip = time.Hour },
		"sites":             func(in *Input) { in.Sites = 0 },
		"number of links":   func(in *Input) { in.Links = make([]Rate, MaxLinks+1) },
		"link's rate":       func(in *Input) { in.Links = []Rate{1e6, 0} },
		"outage":            func(in *Input) { in.Outage = -1 },
		"spool":             func(in *Input) { in.SpoolBytes = -1 },
		"volumes":           func(in *Input) { in.VolumeBytes = 0 },
	} {
		in := typical()
		spoil(&in)
		if _, err := Make(in); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("got %v, want an error about %q", err, name)
		}
	}
}

func TestEveryValidInputHasAConsistentPlan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		between := func(name string, low, high float64) float64 {
			return min(high, low*math.Pow(high/low, rapid.Float64Range(0, 1).Draw(t, name)))
		}
		in := Input{
			Written: Rate(between("written", 1, MaxWritten) - 1), Saving: between("saving", MinSaving, MaxSaving),
			Compression: between("compression", MinSaving, MaxSaving), RPO: time.Duration(between("rpo", float64(MinRPO), float64(MaxRPO))),
			RoundTrip: time.Duration(between("round trip", 1, float64(MaxRoundTrip))), Sites: int(between("sites", MinSites, 50)),
			Links: []Rate{Rate(between("link", MinLink, MaxLink))}, PayloadOnly: rapid.Bool().Draw(t, "payload only"),
			Outage:     time.Duration(between("outage", 1, float64(MaxOutage))),
			SpoolBytes: int64(between("spool", 1, MaxBytes)) - 1, VolumeBytes: int64(between("volumes", MinVolumeBytes, MaxBytes)),
		}
		p, err := Make(in)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := json.Marshal(p); err != nil {
			t.Fatalf("a number is not finite: %v", err)
		}
		l := p.Links[0]
		if l.Lag != nil && (l.Lag.Mean > l.Lag.Peak || l.Lag.Peak > l.Lag.Worst*(1+1e-9)) || l.CatchUp != nil && l.CatchUp.Duration() < 0 {
			t.Fatalf("the link gives %+v, and a lag of %+v", l, l.Lag)
		}
		switch {
		case p.Slowest == nil:
			if l.HoldsRPO {
				t.Fatalf("%+v holds the RPO, yet no link is the slowest to", l)
			}
		case !p.Slowest.HoldsRPO, l.Rate >= p.Slowest.Rate && !l.HoldsRPO, l.Rate < p.Slowest.Rate-1 && l.HoldsRPO:
			t.Fatalf("the slowest link is %+v, yet another gives %+v", p.Slowest, l)
		}
	})
}
