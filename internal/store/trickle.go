package store

import "time"

// trickle writes the images out as they change. Left to a checkpoint, scattered writes
// fill the disk's queue for most of a second, and the journal's syncs wait behind them.
//
// It takes more requests that way, as fewer neighbours are merged, so it pauses when
// writers are about to wait for the disk. The applier owns it.
type trickle struct {
	bytes  int64
	resume time.Time
}

// due counts a batch that has been applied, and reports whether to write out.
func (t *trickle) due(applied, pending int64, limits Limits) bool {
	now := time.Now()
	if pending > limits.GroupMemory/2 {
		t.resume = now.Add(limits.CheckpointEvery)
	}
	if t.bytes += applied; t.bytes < limits.BatchBytes/4 || now.Before(t.resume) {
		return false
	}
	t.bytes = 0
	return true
}
