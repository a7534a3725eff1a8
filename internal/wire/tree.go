package wire

import (
	"fmt"

	"rmirror/internal/codec"
	"rmirror/internal/report"
)

// Tree describes the mirrors that a site relays to.
type Tree struct {
	Mirrors []report.Mirror `json:"mirrors,omitempty"`
}

const maxTreeMirrors, maxTreeDepth = 1024, 16

// Check refuses a tree that is too large to show, or whose times cannot be.
func (t Tree) Check() error {
	if depth(t.Mirrors) > maxTreeDepth {
		return fmt.Errorf("%w: a relay reports over %d levels of mirrors", codec.ErrMalformed, maxTreeDepth)
	}
	isTime := func(value float64) bool { return value >= 0 && value <= 1e10 }
	count := 0
	for m := range report.Walk(t.Mirrors) {
		if count++; count > maxTreeMirrors {
			return fmt.Errorf("%w: a relay reports over %d mirrors", codec.ErrMalformed, maxTreeMirrors)
		}
		if !isTime(m.LagSeconds) || !isTime(m.RoundTripMillis) {
			return fmt.Errorf("%w: a relay reports an impossible time for %.80q", codec.ErrMalformed, m.Address)
		}
	}
	return nil
}

func depth(tree []report.Mirror) (levels int) {
	for _, m := range tree {
		levels = max(levels, 1+depth(m.Mirrors))
	}
	return levels
}
