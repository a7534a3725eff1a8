package plan

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func requireNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s is %.6g, want %.6g within %g%%", what, got, want, 100*tolerance)
	}
}

// The PRINS paper's lines, in bytes a second, and its think time in seconds.
const (
	t1, t3     = 154.4e3, 4473.6e3
	paperThink = 0.1
)

func TestTransmissionTimesAreThePapers(t *testing.T) {
	for _, kilobytes := range []float64{0.8, 8, 64} {
		want := (kilobytes + math.Ceil(kilobytes/1.5)*0.112) / 154.4
		requireNear(t, "the time on a T1 line", Input{}.onLink(1000*kilobytes)/t1, want, 0.005)
	}
}

// The paper sends 8 KB blocks, or a tenth of that with PRINS. Its response times
// climb with the population unless PRINS or a T3 line keeps the queue short.
func TestResponseTimesHaveThePapersShape(t *testing.T) {
	whole, parity := Input{}.onLink(8000), Input{}.onLink(800)
	requireNear(t, "one site's response", response(1, paperThink, whole/t1), 0.0562, 0.005)
	requireNear(t, "a saturated line's response", response(40, paperThink, whole/t1), 40*whole/t1-paperThink, 1e-6)
	requireNear(t, "PRINS's response on T3", response(40, paperThink, parity/t3), parity/t3, 0.1)
	if gain := response(40, paperThink, whole/t1) / response(40, paperThink, parity/t1); gain < 10 {
		t.Errorf("PRINS responds only %.1f times as fast on T1", gain)
	}
}

func TestResponseAgreesWithASimulatedClosedQueue(t *testing.T) {
	const service, batches = 0.01, 200_000
	random := rand.New(rand.NewPCG(1, 1))
	for _, sites := range []int{1, 4, 10, 25} {
		arrivals := make([]float64, sites)
		var free, total float64
		for range batches {
			next := &arrivals[slices.Index(arrivals, slices.Min(arrivals))]
			free = max(free, *next) + service*random.ExpFloat64()
			total += free - *next
			*next = free + paperThink*random.ExpFloat64()
		}
		requireNear(t, "the response", response(sites, paperThink, service), total/batches, 0.03)
	}
}

// simulatePeaks has sites seal equal batches by the clock, at random phases, and
// returns the mean and the highest peak of their lag.
func simulatePeaks(random *rand.Rand, in Input, l Link) (mean, highest float64) {
	const trials, periods = 300, 20
	interval := float64(l.Interval)
	for range trials {
		phases := make([]float64, in.Sites)
		for i := range phases {
			phases[i] = interval * random.Float64()
		}
		slices.Sort(phases)
		var free float64
		for period := range periods {
			for _, phase := range phases {
				oldestWrite := float64(period)*interval + phase
				free = max(free, oldestWrite+interval) + in.batchBytes(interval)/float64(l.Rate)
				peak := free + in.RoundTrip.Seconds() - oldestWrite
				mean, highest = mean+peak/float64(trials*periods*in.Sites), max(highest, peak)
			}
		}
	}
	return mean, highest
}

func TestLagAgreesWithSimulatedSitesThatNeverWait(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for _, sites := range []int{1, 3, 20} {
		for _, load := range []float64{0.2, 0.6, 0.9, 1.3} {
			in := typical()
			in.Sites, in.MinInterval = sites, in.RPO/4
			l := in.link(Rate(float64(sites) * float64(in.Written) / in.Saving / load))
			mean, highest := simulatePeaks(random, in, l)
			if load > 1 {
				if l.Lag != nil || l.HoldsRPO || l.CatchUp != nil || highest < in.RPO.Seconds() {
					t.Errorf("an overloaded link gives %+v, and a simulated lag of %g", l, highest)
				}
				continue
			}
			// The model's batches vary in size, so it errs on the safe side.
			requireNear(t, "the peak lag", float64(l.Lag.Peak), mean, 0.15)
			if mean > float64(l.Lag.Peak)+1e-9 || highest > float64(l.Lag.Worst)+1e-9 {
				t.Errorf("%d sites at load %g reach %g, and %g at worst: more than %+v", sites, load, mean, highest, l.Lag)
			}
		}
	}
}
