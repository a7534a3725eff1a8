package store

import (
	"cmp"
	"slices"
	"time"

	"rmirror/batch"
	"rmirror/internal/journal"
)

// queue is the local queue: the batches that the images lack, and how far each
// stage has come. Store.mu guards it.
//
// checkpointed <= applied <= released <= offered <= sealed, and applied <= durable <= offered
type queue struct {
	site *Site
	// held says that batches wait for Release.
	held bool

	open    *Sealed // not sealed yet, and nil while nothing is written
	pending []*Sealed
	memory  int64

	sealed, durable, released, applied, checkpointed stage
	// offered is the last batch that may be released.
	offered serial

	pace          Pace
	syncing       Syncing
	freezes       int
	applyErr      error // a full disk
	checkpointErr error // a full disk
	hurry         bool  // someone waits for a checkpoint
}

func (q *queue) stalled() error { return cmp.Or(q.applyErr, q.checkpointErr) }

// hasRoom reports whether another change may come in. It always may while no batch
// is pending, so a group only ever waits for itself.
func (q *queue) hasRoom() bool {
	limits := q.site.Limits
	return len(q.pending) == 0 ||
		len(q.pending) < maxPending && q.memory < limits.GroupMemory && q.site.memory.Load() < limits.SiteMemory
}

func (q *queue) charge(bytes int64) {
	q.memory += bytes
	q.site.memory.Add(bytes)
}

// add puts a journaled record into the open batch.
func (q *queue) add(record journal.Record) {
	if q.open == nil {
		q.open = &Sealed{Batch: new(batch.Batch), Opened: time.Now()}
	}
	before := q.open.Memory()
	if record.Kind == journal.Zero {
		q.open.Zero(record.Extent)
	} else {
		q.open.Write(record.Extent.Start, record.Data)
		q.open.Received += int64(len(record.Data))
	}
	if record.Last {
		q.open.Requests++
	}
	q.charge(q.open.Memory() - before)
}

func (q *queue) dropOpen() {
	if q.open != nil {
		q.charge(-q.open.Memory())
		q.open.Release()
		q.open = nil
	}
}

// push appends a batch whose records end at a position in the journal.
func (q *queue) push(b *Sealed, end journal.Position) {
	if b == q.open {
		q.open = nil
	} else {
		q.charge(b.Memory())
	}
	b.Before = q.sealed.Layout
	b.after = stage{q.sealed.serial + 1, State{b.After(q.sealed.Position), b.Before}, end}
	if b.Layout != nil {
		b.after.Layout = *b.Layout
	}
	q.pending, q.sealed = append(q.pending, b), b.after
}

func (q *queue) commit(upTo stage) {
	if upTo.serial > q.durable.serial {
		q.durable, q.offered = upTo, max(q.offered, upTo.serial)
	}
	if !q.held {
		q.released = q.durable
	}
}

// applicable returns the last batch that may reach the images.
func (q *queue) applicable() serial { return min(q.released.serial, q.durable.serial) }

// skipTo lets the next checkpoint pass records that belong to no batch. The journal's
// own may have wrapped the ring, and would otherwise keep a large write out for ever.
func (q *queue) skipTo(end journal.Position) {
	if q.open != nil {
		return
	}
	if last := len(q.pending) - 1; last >= 0 {
		q.pending[last].after.end = end
	} else {
		q.applied.end = end
	}
}

// between returns the pending batches after one serial, up to another.
func (q *queue) between(after, upTo serial) []*Sealed {
	first := q.applied.serial
	return q.pending[max(after, first)-first : max(after, min(upTo, q.sealed.serial), first)-first]
}

// pop drops the oldest batch, which the images now hold.
func (q *queue) pop() {
	b := q.pending[0]
	q.pending, q.applied, q.applyErr = slices.Delete(q.pending, 0, 1), b.after, nil
	q.charge(-b.Memory())
	b.Release()
}

// discard gives the site its memory back. The batches are left to the garbage
// collector, as a late reader may still hold one.
func (q *queue) discard() { q.charge(-q.memory) }
