package bucket

import (
	"encoding/binary"
	"maps"
	"math"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
	"rmirror/internal/report"
)

const (
	window     = 24 * time.Hour
	maxSamples = 4096
	// activeShare is the part of the writes that the active set takes.
	activeShare = 0.9
)

// vector counts the writes to each block in one window, as RepStore's weighted working
// set vector does. It keeps only the blocks whose hash begins with so many zeroes, and
// raises that number to stay small.
type vector struct {
	zeroes int
	counts map[uint64]uint32 // by hash
}

func (v *vector) add(at block.Address) {
	var key [8]byte
	binary.LittleEndian.PutUint64(key[:], uint64(at))
	hash := xxh3.Hash(key[:])
	if bits.LeadingZeros64(hash) < v.zeroes {
		return
	}
	if v.counts == nil {
		v.counts = map[uint64]uint32{}
	}
	for v.counts[hash] = min(v.counts[hash], math.MaxUint32-1) + 1; len(v.counts) > maxSamples; {
		v.zeroes++
		maps.DeleteFunc(v.counts, func(hash uint64, _ uint32) bool { return bits.LeadingZeros64(hash) < v.zeroes })
	}
}

func (v *vector) bytes(samples int) int64 { return int64(samples) << v.zeroes * block.Size }

// active returns how many of the most written samples take activeShare of the writes.
func (v *vector) active() (samples int) {
	counts := slices.Sorted(maps.Values(v.counts))
	var total, taken float64
	for _, count := range counts {
		total += float64(count)
	}
	for ; taken < activeShare*total; samples++ {
		taken += float64(counts[len(counts)-1-samples])
	}
	return samples
}

// correlation returns the normalised dot product of two vectors, over the samples that both would keep.
func correlation(a, b *vector) float64 {
	dot := func(x, y *vector) (sum float64) {
		for hash, count := range x.counts {
			if bits.LeadingZeros64(hash) >= max(a.zeroes, b.zeroes) {
				sum += float64(count) * float64(y.counts[hash])
			}
		}
		return sum
	}
	if product := dot(a, b); product > 0 {
		return product / math.Sqrt(dot(a, a)*dot(b, b))
	}
	return 0
}

// workingSet measures the writes to a group's volumes. It is safe for concurrent use.
type workingSet struct {
	mu      sync.Mutex
	began   time.Time // of the present window
	present vector
	before  *vector
	total   int64
}

func (w *workingSet) advance(now time.Time) {
	if w.began.IsZero() {
		w.began = now
	}
	if passed := now.Sub(w.began).Truncate(window); passed > 0 {
		if w.before = new(vector); passed == window {
			*w.before = w.present
		}
		w.present, w.began = vector{}, w.began.Add(passed)
	}
}

func (w *workingSet) add(e block.Extent, now time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.advance(now)
	w.total += e.Bytes()
	for at := e.Start; at < e.End; at++ {
		w.present.add(at)
	}
}

// report also returns all that has been written.
func (w *workingSet) report(now time.Time) (report.WorkingSet, int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.advance(now)
	v := &w.present
	r := report.WorkingSet{WorkingSetBytes: v.bytes(len(v.counts)), ActiveSetBytes: v.bytes(v.active())}
	if w.before != nil {
		r.Correlation = new(correlation(v, w.before))
	}
	return r, w.total
}
