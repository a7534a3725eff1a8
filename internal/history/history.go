// Package history is a group's undo log: what each batch overwrote, and an index of it.
//
// The log runs backwards from the images. A block's content at a point is in the first
// entry after that point that names the block, either whole or as its parity with what
// replaced it. A block that no later entry names is as the images have it. So the oldest
// entries can be dropped at any time, and damage never reaches a newer point.
//
// The folder holds:
//
//	POSITION.log      a segment: entries, appended and never changed
//	START-END-ID.idx  a run of the index, for the entries between two positions
//	voucher           how far the log is synced, and where it begins
package history

import (
	"time"

	"rmirror/internal/block"
	"rmirror/internal/timeline"
)

// Limits bounds a group's history. Without a Window there is none.
type Limits struct {
	Window time.Duration
	Bytes  int64
}

// segmentsPerLimit is into how many segments each limit is cut. A segment goes as a whole.
const segmentsPerLimit = 16

// Sequence counts all batches that a site has applied to a group, from 1. Points do not,
// since the steps of a catch-up have none.
type Sequence uint64

// position counts the bytes of the log, across its segments.
type position int64

// Amount is how much batches changed. A removed volume counts as discarded.
type Amount struct {
	Written   int64 `json:"written"`
	Discarded int64 `json:"discarded"`
}

func (a Amount) plus(b Amount) Amount {
	return Amount{a.Written + b.Written, a.Discarded + b.Discarded}
}

// Minus returns what was changed since an earlier total.
func (a Amount) Minus(b Amount) Amount {
	return Amount{max(0, a.Written-b.Written), max(0, a.Discarded-b.Discarded)}
}

// Head describes a batch, and the state that it was applied to.
type Head struct {
	Sequence Sequence
	// Point and Stamp name the state before the batch. They are zero within a catch-up.
	Point  timeline.Point
	Stamp  timeline.Stamp
	Amount Amount
	// Events is nil in most batches.
	Events *Events
}

// Events is what must be known of a batch besides the blocks that it changes.
type Events struct {
	// Mark names the state before the batch.
	Mark *Mark `json:"mark,omitempty"`
	// Layout is the one that the batch replaces.
	Layout *block.Layout `json:"layout,omitempty"`
	// Released lists removed volumes whose storage goes back to its owner, so that the
	// log must hold all their data. Any other keeps its image.
	Released []block.VolumeID `json:"released,omitempty"`
	// Common is the last point that stays, where the batch leads to another lineage.
	Common *timeline.Point `json:"common,omitempty"`
}

// Mark is a point's name.
type Mark struct {
	Name  string         `json:"name"`
	Point timeline.Point `json:"point"`
	Stamp timeline.Stamp `json:"stamp"`
}

// Moment is a point, and its place in the log.
type Moment struct {
	Point timeline.Point `json:"point"`
	Stamp timeline.Stamp `json:"stamp"`
	// Total is what had been changed by then, since some earlier point.
	Total Amount   `json:"total"`
	At    position `json:"at"`
}
