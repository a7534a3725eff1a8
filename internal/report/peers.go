package report

import (
	"fmt"
	"iter"
)

// QuorumState says whether flushes get what --ack names.
type QuorumState string

// With too few peers, a group is alone or blocked, as --when-alone says.
const (
	Met     QuorumState = "met"
	Alone   QuorumState = "alone"
	Blocked QuorumState = "blocked"
)

// Quorum describes the peers that flushes wait for.
type Quorum struct {
	State    QuorumState `json:"state"`
	Present  int         `json:"present"`
	Required int         `json:"required"`
	// FlushedAlone counts the flushes that were answered with too few, since the daemon started.
	FlushedAlone int64 `json:"flushed_alone"`
}

// alarm says what becomes of a flush while the quorum is not met.
func (q Quorum) alarm() string {
	flushes := "fall back to the local disk"
	if q.State == Blocked {
		flushes = "wait"
	}
	return fmt.Sprintf("%s: with %d of %d peers in step, flushes %s", q.State, q.Present, q.Required, flushes)
}

// Walk yields each mirror of a tree, before those that it relays to.
func Walk(tree []Mirror) iter.Seq[Mirror] {
	return func(yield func(Mirror) bool) {
		for _, m := range tree {
			if !yield(m) {
				return
			}
			for below := range Walk(m.Mirrors) {
				if !yield(below) {
					return
				}
			}
		}
	}
}
