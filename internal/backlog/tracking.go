package backlog

import (
	"maps"
	"slices"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// tracking says where a mirror's images may differ from the released state: only in
// changed, in round, and in what is unsurveyed. A block leaves them only once the
// mirror has acknowledged it, or has been seen to hold the same.
type tracking struct {
	// unknown stands for "anywhere", until the mirror's next link.
	unknown bool
	// suspect says that the mirror's point itself may be wrong, so that no batches can mend it.
	suspect bool
	// round is being sent. changed is for the round after.
	changed, round block.Set
	// unsurveyed has, for some volumes, the block from which they must be compared.
	unsurveyed map[block.VolumeID]block.Address

	// step is the last that the mirror has acknowledged.
	step timeline.Step
	// cut is the point that the last round leads to. spooling says that the batches
	// after it are kept, so that the mirror can stream from there.
	cut      timeline.Point
	spooling bool

	// When the oldest change arrived that the mirror's point lacks, and that the cut lacks.
	since, sinceCut time.Time
}

func (t *tracking) begin() { t.step, t.cut = timeline.Step{CatchUp: timeline.NewID()}, 0 }

func (t *tracking) abandonRound() {
	t.changed.Merge(&t.round)
	t.round, t.spooling = block.Set{}, false
}

// update changes the state of a catch-up, which the cursor must be in.
func (c *Cursor) update(change func(*tracking)) {
	c.backlog.mu.Update(func() {
		change(c.tracked)
		c.backlog.unsaved = true
	})
}

// Align prepares for a step that changes the mirror's layout. What the step adds
// has to be surveyed, and so has everything on an unknown mirror. That, and the
// identity of the catch-up, is durable when it returns.
func (c *Cursor) Align(from, to block.Layout) error {
	c.update(func(t *tracking) {
		if t.unknown {
			from, t.unknown = block.Layout{}, false
		}
		if t.unsurveyed == nil {
			t.unsurveyed = map[block.VolumeID]block.Address{}
		}
		for _, e := range to.Growth(from) {
			if start, pending := t.unsurveyed[e.Start.Volume()]; !pending || e.Start < start {
				t.unsurveyed[e.Start.Volume()] = e.Start
			}
		}
	})
	return c.backlog.Save()
}

// Unsurveyed returns the next extent of a layout to compare, which is empty at the end.
func (c *Cursor) Unsurveyed(layout block.Layout) (next block.Extent) {
	c.update(func(t *tracking) {
		for _, id := range slices.Sorted(maps.Keys(t.unsurveyed)) {
			volume, _ := layout.ByID(id)
			if next = (block.Extent{Start: t.unsurveyed[id], End: volume.Extent().End}); volume.ID == id && !next.Empty() {
				return
			}
			next = block.Extent{}
			delete(t.unsurveyed, id)
		}
	})
	return next
}

// Surveyed records which blocks differ in the first part of what Unsurveyed returned.
func (c *Cursor) Surveyed(upTo block.Address, differing *block.Set) {
	c.update(func(t *tracking) {
		t.unsurveyed[upTo.Volume()] = upTo
		t.changed.Merge(differing)
		t.changed.Coarsen(c.backlog.site.SetMemory)
	})
}

// Round is one pass over the blocks that a mirror lacks.
type Round struct {
	Blocks *block.Set
	// Cut, in a last round, is the point to read the blocks from. The caller closes it.
	// Otherwise they are read as they are then, and the round ends at no point.
	Cut *store.Snapshot
}

// NextRound begins a round, once the last is acknowledged and nothing is unsurveyed.
// It is a last round if the mirror has the present layout, and if holding the blocks
// still could take no more disk than cutBytes.
func (c *Cursor) NextRound(layout block.Layout, cutBytes int64) (round Round, err error) {
	b := c.backlog
	b.publishing.Take() // the batches after the cut must be encoded
	defer b.publishing.Done()
	c.update(func(t *tracking) {
		t.round, t.changed = t.changed, block.Set{}
		if round.Blocks = t.round.Clone(); t.round.Bytes() > cutBytes || !b.store.LastReleased().Layout.Equal(layout) {
			return
		}
		if round.Cut, err = b.store.Snapshot(t.round.Clone()); err == nil {
			t.cut, t.sinceCut, t.spooling = b.last, time.Time{}, true
		}
	})
	return round, err
}

// Reading says that blocks of the round are about to be read as they are now, so
// the next round needs them only if they change again.
func (c *Cursor) Reading(extents []block.Extent) {
	c.update(func(t *tracking) { t.changed.Remove(extents...) })
}

// StepAcked records that the mirror durably holds a step, which covers some of the round.
func (c *Cursor) StepAcked(step timeline.Step, covered []block.Extent) {
	c.update(func(t *tracking) {
		t.step = step
		t.round.Remove(covered...)
	})
}

// CutAcked records that the mirror holds the cut. It returns where the next catch-up
// begins, if the spool has not kept up.
func (c *Cursor) CutAcked() (next timeline.Step, catchUp bool) {
	c.update(func(t *tracking) {
		if c.acked, c.tracked = t.cut, nil; !t.spooling {
			c.tracked = &tracking{changed: t.changed, since: t.sinceCut}
			c.tracked.begin()
			next, catchUp = c.tracked.step, true
		}
	})
	return next, catchUp
}
