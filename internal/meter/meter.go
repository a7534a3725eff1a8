// Package meter estimates rates from recent measurements.
package meter

import (
	"math"
	"time"
)

// Rate is an amount per second of measured time. Time that is not measured, such
// as an idle spell, does not age it. It is not safe for concurrent use.
type Rate struct {
	// HalfLife is the measured time after which a measurement counts half.
	HalfLife time.Duration

	amount, seconds float64
}

// Add records that an amount took some time.
func (r *Rate) Add(amount int64, took time.Duration) {
	decay := math.Exp2(-took.Seconds() / r.HalfLife.Seconds())
	r.amount = r.amount*decay + float64(amount)
	r.seconds = r.seconds*decay + took.Seconds()
}

// PerSecond returns the rate, or 0 if nothing is known.
func (r *Rate) PerSecond() float64 {
	if r.seconds == 0 {
		return 0
	}
	return r.amount / r.seconds
}
