package pipeline

import (
	"math"
	"time"

	"rmirror/internal/meter"
)

// Tuning holds the controller's parameters.
type Tuning struct {
	// Alpha and Beta, from 0 to 1, are how far one time of the primary, or of
	// the mirror, moves the interval.
	Alpha, Beta              float64
	MinInterval, MaxInterval time.Duration
}

// InitialInterval is where the interval starts.
const InitialInterval = 30 * time.Millisecond

const (
	// halfLife is the working time after which a measurement counts half.
	halfLife = 2 * time.Second
	// minBatchLimit keeps a batch's fixed costs from shrinking the limit, which
	// would raise those costs again.
	minBatchLimit = 256
)

// Controller adapts the batch interval to the times that the stages take, so that
// the two sites keep in step. It has no clock and does no I/O. It is not safe for
// concurrent use.
type Controller struct {
	tuning   Tuning
	interval time.Duration

	capacity meter.Rate // of requests
}

// NewController returns a controller that starts at an interval.
func NewController(tuning Tuning, interval time.Duration) *Controller {
	c := &Controller{interval: interval, capacity: meter.Rate{HalfLife: halfLife}}
	c.Tune(tuning)
	return c
}

// Tune changes the parameters, and keeps what has been measured.
func (c *Controller) Tune(tuning Tuning) {
	c.tuning = tuning
	c.approach(0, 0)
}

// Interval returns T, the time for which a batch stays open.
func (c *Controller) Interval() time.Duration { return c.interval }

// StageDone is formula 1: T = (1-α)·T + α·time, after each stage of the primary.
func (c *Controller) StageDone(took time.Duration) { c.approach(took, c.tuning.Alpha) }

// Replied is formula 2: T = (1-β)·T + β·time, for the time in a mirror's reply.
func (c *Controller) Replied(took time.Duration) { c.approach(took, c.tuning.Beta) }

func (c *Controller) approach(target time.Duration, weight float64) {
	next := time.Duration((1-weight)*float64(c.interval) + weight*float64(target))
	c.interval = min(max(next, c.tuning.MinInterval), c.tuning.MaxInterval)
}

// Processed adds a batch to the totals of formula 3.
func (c *Controller) Processed(requests int, took time.Duration) {
	c.capacity.Add(int64(requests), took)
}

// BatchLimit is formula 3: N = requests done / time spent × T, the most requests
// that a batch may hold.
func (c *Controller) BatchLimit() int {
	perSecond := c.capacity.PerSecond()
	if perSecond == 0 {
		return math.MaxInt32
	}
	return int(min(max(perSecond*c.interval.Seconds(), minBatchLimit), math.MaxInt32))
}
