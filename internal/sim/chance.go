// Package sim has a disk and a network that fail on purpose, for tests that run under
// testing/synctest. Every operation takes simulated time.
package sim

import (
	"math/rand/v2"
	"sync"
	"time"
)

// chance returns random numbers that depend only on a seed, the simulated time and
// what they are for. The order in which goroutines ask does not change them.
func chance(seed uint64, purpose ...uint64) *rand.Rand {
	mixed := uint64(time.Now().UnixNano())
	for _, word := range purpose {
		mixed = rand.NewPCG(mixed, word).Uint64()
	}
	return rand.New(rand.NewPCG(seed, mixed))
}

// around returns a duration near a typical one, and now and then a far longer one.
func around(r *rand.Rand, typical time.Duration) time.Duration {
	if r.IntN(20) == 0 {
		typical *= 20
	}
	return typical/4 + time.Duration(r.Int64N(int64(typical)*3/2+1))
}

// alarms keeps sleepers from waking at one instant, at which their order would be random.
type alarms struct {
	mu    sync.Mutex
	taken map[int64]bool
}

// reserve lengthens a sleep until it ends at an instant of its own, which is taken until release.
func (a *alarms) reserve(sleep time.Duration) (own time.Duration, release func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.taken == nil {
		a.taken = map[int64]bool{}
	}
	now := time.Now().UnixNano()
	end := now + int64(sleep)
	for a.taken[end] {
		end++
	}
	a.taken[end] = true
	return time.Duration(end - now), func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.taken, end)
	}
}
