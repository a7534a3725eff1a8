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

// ID is a random identity. Zero means none.
type ID uint64

// NewID returns a fresh identity.
func NewID() ID { return ID(random.Uint64() | 1) }

// Term counts promotions. A primary that meets a higher term is fenced.
type Term uint64

// Epoch is one site's time as the primary.
type Epoch struct {
	ID    ID    `json:"id"`
	Term  Term  `json:"term"`
	First Point `json:"first"`
}

// MaxEpochs bounds a lineage, and so the promotions in a group's life.
const MaxEpochs = 4096

// Lineage lists the epochs that led to a point, oldest first.
type Lineage []Epoch

// Current returns the newest epoch, or the zero Epoch at point 0.
func (l Lineage) Current() Epoch {
	if len(l) == 0 {
		return Epoch{}
	}
	return l[len(l)-1]
}

// With returns the lineage with one more epoch.
func (l Lineage) With(e Epoch) Lineage { return append(slices.Clone(l), e) }

// Step numbers the batches of one catch-up, from 1.
type Step struct {
	CatchUp ID     `json:"catch_up"`
	Number  uint64 `json:"number"`
}

// Position is where a site stands.
type Position struct {
	Lineage Lineage `json:"lineage"`
	Point   Point   `json:"point"`
	Stamp   Stamp   `json:"stamp"`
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

// Common returns the last point that two positions both passed through.
func Common(a, b Position) Point {
	shared := 0
	for shared < min(len(a.Lineage), len(b.Lineage)) && a.Lineage[shared] == b.Lineage[shared] {
		shared++
	}
	return min(a.lastOf(shared), b.lastOf(shared))
}

// lastOf returns the last point within the first epochs of the lineage.
func (p Position) lastOf(epochs int) Point {
	if epochs < len(p.Lineage) {
		return p.Lineage[epochs].First - 1
	}
	return p.Point
}

// Includes reports whether p passed through other's point, so that other holds
// no write that p lacks.
func (p Position) Includes(other Position) bool {
	return Common(p, other) == other.Point && (p.Point != other.Point || p.Stamp == other.Stamp)
}
