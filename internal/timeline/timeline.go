// Package timeline says where in a group's life a site stands, and how the
// positions of two sites relate.
package timeline

import (
	"slices"
	"time"

	"rmirror/internal/random"
)

// Point is the sequence number of a batch, and names the group's state after it.
// Point 0 is the empty group, before its first batch.
type Point uint64

// Stamp is when the primary sealed a batch, in nanoseconds since 1970. Stamps
// rise with points even if the clock steps back, and tell apart two batches that
// carry one number.
type Stamp int64

// Next returns the stamp of the batch after this one, sealed at now.
func (s Stamp) Next(now time.Time) Stamp { return max(s+1, Stamp(now.UnixNano())) }

// Time returns the stamp as a time.
func (s Stamp) Time() time.Time { return time.Unix(0, int64(s)) }

// Past turns a time that was stored into one that no later step of the clock can move,
// and that is not in the future, so that its age always grows.
func Past(stored time.Time) time.Time {
	if stored.IsZero() {
		return stored
	}
	now := time.Now()
	return now.Add(-max(0, now.Sub(stored)))
}

// ID is a random identity. Zero means none.
type ID uint64

// NewID returns a fresh identity.
func NewID() ID { return ID(random.Uint64() | 1) }

// Term counts promotions. A primary that meets a higher term is fenced.
type Term uint64

// Epoch is the batches that a primary sealed between one start and the next. A primary
// whose folder was restored or copied therefore never passes for the original.
type Epoch struct {
	ID    ID    `json:"id"`
	Term  Term  `json:"term"`
	First Point `json:"first"`
}

// MaxEpochs bounds a lineage. A site that is further behind counts as diverged.
const MaxEpochs = 1024

// Lineage lists the last epochs that led to a point, oldest first.
type Lineage []Epoch

// Current returns the newest epoch, or the zero Epoch at point 0.
func (l Lineage) Current() Epoch {
	if len(l) == 0 {
		return Epoch{}
	}
	return l[len(l)-1]
}

// With returns the lineage with one more epoch.
func (l Lineage) With(e Epoch) Lineage {
	return append(slices.Clone(l[max(0, len(l)+1-MaxEpochs):]), e)
}

// Step numbers the batches of one catch-up, from 1.
type Step struct {
	CatchUp ID     `json:"catch_up"`
	Number  uint64 `json:"number"`
	// Epoch and AsOf say how far the primary had come when it read the step's blocks.
	Epoch ID    `json:"epoch,omitempty"`
	AsOf  Point `json:"as_of,omitempty"`
}

// Local reports whether a site takes the step by itself, to go back to an earlier state.
func (s Step) Local() bool { return s.CatchUp != 0 && s.Epoch == 0 }

// Position is where a site stands.
type Position struct {
	Lineage Lineage `json:"lineage"`
	Point   Point   `json:"point"`
	Stamp   Stamp   `json:"stamp"`
	// Mark is the point's name, if its batch gave it one.
	Mark string `json:"mark,omitempty"`
	// Step is the last step of an unfinished catch-up. While it is set, the
	// volume files are no point, and Point is kept in a snapshot.
	Step Step `json:"step,omitzero"`
}

// CatchingUp reports whether a catch-up is under way.
func (p Position) CatchingUp() bool { return p.Step != Step{} }

// SamePoint reports whether two positions name one state of the group.
func (p Position) SamePoint(other Position) bool {
	return p.Point == other.Point && p.Stamp == other.Stamp && p.Lineage.Current() == other.Lineage.Current()
}

// Common returns the last point that two positions are both known to have passed through.
func Common(a, b Position) Point {
	for i, epoch := range slices.Backward(a.Lineage) {
		if j := slices.Index(b.Lineage, epoch); j >= 0 {
			return min(a.lastOf(i), b.lastOf(j))
		}
	}
	return 0
}

// lastOf returns the last point of one epoch of the lineage.
func (p Position) lastOf(epoch int) Point {
	if epoch+1 < len(p.Lineage) {
		return p.Lineage[epoch+1].First - 1
	}
	return p.Point
}

// Term returns the term of the primary that sealed the point.
func (p Position) Term() Term { return p.Lineage.Current().Term }

// CouldHaveSent reports whether p passed through all that a step's blocks may hold.
func (p Position) CouldHaveSent(step Step) bool {
	i := slices.IndexFunc(p.Lineage, func(e Epoch) bool { return e.ID == step.Epoch })
	return i >= 0 && step.AsOf <= p.lastOf(i)
}

// Includes reports whether p passed through other's point, so that other holds
// no write that p lacks.
func (p Position) Includes(other Position) bool {
	return Common(p, other) == other.Point && (p.Point != other.Point || p.Stamp == other.Stamp)
}

// Newer reports whether p is later in the group's life than another position, which
// may be on a branch that was given up.
func (p Position) Newer(other Position) bool {
	ours, theirs := p.Lineage.Current(), other.Lineage.Current()
	switch {
	case ours == theirs:
		return p.Point > other.Point
	case ours.Term != theirs.Term:
		return ours.Term > theirs.Term
	case slices.Contains(p.Lineage, theirs):
		return true
	case slices.Contains(other.Lineage, ours):
		return false
	}
	return p.Stamp > other.Stamp
}
