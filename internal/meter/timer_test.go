package meter

import (
	"testing"
	"time"
)

func TestATimersBucketsIncludeTheirBoundsAndAllBelow(t *testing.T) {
	var timer Timer
	timer.Add(1, -time.Second)
	timer.Add(1, time.Millisecond)
	timer.Add(3, 6*time.Millisecond)
	timer.Add(1, time.Minute)
	want := Timing{Count: 6, Seconds: 60.007, AtMost: [len(Bounds)]uint64{1, 1, 2, 5, 5, 5, 5, 5, 5, 5, 5}}
	if got := timer.Read(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// BenchmarkTimer measures what a flush or a batch pays to be timed.
func BenchmarkTimer(b *testing.B) {
	var timer Timer
	for b.Loop() {
		timer.Since(time.Now())
	}
}
