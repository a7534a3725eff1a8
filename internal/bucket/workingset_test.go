package bucket

import (
	"math"
	"testing"
	"time"

	"rmirror/internal/block"
)

func TestTheWorkingSetFindsTheHotPartAndNoticesItMove(t *testing.T) {
	const size, hot = 256 << 20, 16 << 20
	var w workingSet
	now := time.Now()
	day := func(hotOffset int64) float64 {
		w.add(block.Span(1, 0, size), now)
		for range 143 { // with the one above, 90% of all writes
			w.add(block.Span(1, hotOffset, hot), now)
		}
		r, _ := w.report(now)
		if all, active := float64(r.WorkingSetBytes)/size, float64(r.ActiveSetBytes)/hot; math.Abs(all-1) > 0.1 || math.Abs(active-1) > 0.25 {
			t.Errorf("the working set is %.2f of what was written, and its active part %.2f of the hot region", all, active)
		}
		if now = now.Add(window); r.Correlation == nil {
			return math.NaN()
		}
		return *r.Correlation
	}
	if first, same, moved := day(0), day(0), day(size/2); !math.IsNaN(first) || !(same > 0.99) || !(moved < 0.1) {
		t.Errorf("the correlations are %v at first, %v for a day like the last, and %v for another", first, same, moved)
	}
}
