package meter

import (
	"slices"
	"sync/atomic"
	"time"
)

// Bounds are the upper ends of a Timer's buckets.
var Bounds = [...]time.Duration{
	100 * time.Microsecond, 300 * time.Microsecond, time.Millisecond, 3 * time.Millisecond, 10 * time.Millisecond,
	30 * time.Millisecond, 100 * time.Millisecond, 300 * time.Millisecond, time.Second, 3 * time.Second, 10 * time.Second,
}

// Timer counts durations. It takes no lock, and its zero value is ready for use.
type Timer struct {
	total   atomic.Int64
	buckets [len(Bounds) + 1]atomic.Uint64
}

// Timing is what a Timer has counted.
type Timing struct {
	Count   uint64  `json:"count"`
	Seconds float64 `json:"seconds"`
	// AtMost counts the durations up to each of Bounds. It does not leave the process.
	AtMost [len(Bounds)]uint64 `json:"-"`
}

// Add counts some runs that together took a time.
func (t *Timer) Add(runs int, took time.Duration) {
	took = max(took, 0)
	i, _ := slices.BinarySearch(Bounds[:], took/time.Duration(runs))
	t.buckets[i].Add(uint64(runs))
	t.total.Add(int64(took))
}

// Since counts one run that ends now.
func (t *Timer) Since(start time.Time) { t.Add(1, time.Since(start)) }

// Read returns the counts so far.
func (t *Timer) Read() (timing Timing) {
	for i := range t.buckets {
		if timing.Count += t.buckets[i].Load(); i < len(Bounds) {
			timing.AtMost[i] = timing.Count
		}
	}
	timing.Seconds = time.Duration(t.total.Load()).Seconds()
	return timing
}
