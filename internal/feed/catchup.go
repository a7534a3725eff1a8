package feed

import (
	"rmirror/batch"
	"rmirror/internal/backlog"
	"rmirror/internal/block"
	"rmirror/internal/digest"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// catchUp brings a tracked mirror to a new point, while writes go on:
//
//	align    give the mirror the primary's layout
//	survey   compare whatever is not known to be tracked
//	round    send the blocks that differ, as they are when they are read
//	cut      once few remain, send them as they were at one point
//
// Each turn of the loop makes one round or one cut. The session's sender runs it.
type catchUp struct {
	*session
	step    timeline.Step // the last one sent
	layout  block.Layout  // the mirror's, after that step
	aligned bool          // the mirror has had a layout in this catch-up, on this link
	encoded []byte
}

const (
	// stepsPerCut is the least, in steps, that a cut may hold, however small the spool is.
	stepsPerCut = 16
	// surveyBytes bounds the range whose holes are listed at once.
	surveyBytes = 64 << 30
	// coarseBytes is how much of a coarse set is compared at once.
	coarseBytes = 1 << 30
)

func (c *catchUp) run() error {
	for {
		if err := c.align(); err != nil {
			return err
		}
		if err := c.survey(); err != nil {
			return err
		}
		round, err := c.cursor.NextRound(c.layout, max(c.Store.Config().Settings.SpoolSize, stepsPerCut*c.Site.StepBytes))
		if err != nil {
			return err
		}
		if err := c.sendRound(round); err != nil {
			return err
		}
		if round.Cut == nil {
			continue
		}
		var behind bool
		if c.step, behind = c.cursor.CutAcked(); !behind {
			return c.Backlog.Save()
		}
		c.aligned = false
	}
}

func (c *catchUp) align() error {
	layout := c.Store.LastReleased().Layout
	if c.aligned && layout.Equal(c.layout) {
		return nil
	}
	if err := c.cursor.Align(c.layout, layout); err != nil {
		return err
	}
	c.layout, c.aligned = layout, true
	if err := c.sendStep(&batch.Batch{Head: batch.Head{Layout: &layout, Foreign: true}}, nil); err != nil {
		return err
	}
	return c.awaitAcks()
}

func (c *catchUp) survey() error {
	for {
		e := c.cursor.Unsurveyed(c.layout)
		if e.Empty() {
			return nil
		}
		differing, end, err := c.compare(e)
		if err != nil {
			return err
		}
		c.cursor.Surveyed(end, differing)
	}
}

// compare finds what differs in the first part of an extent. Where the mirror has
// nothing, as in a first copy, that is all of the data, and none need be read.
func (c *catchUp) compare(e block.Extent) (differing *block.Set, end block.Address, err error) {
	e, _ = e.Cut(surveyBytes)
	return digest.Compare(c.Store.Released(), c.ask, e, c.Store.Released().Allocated)
}

func (c *catchUp) sendRound(round backlog.Round) error {
	var view block.View = c.Store.Released()
	if round.Cut != nil {
		defer round.Cut.Close()
		if err := c.Backlog.Save(); err != nil { // so that a crash does not forget where the mirror may arrive
			return err
		}
		view = round.Cut
	}
	for !round.Blocks.Empty() {
		if err := c.sendSome(round, view); err != nil {
			return err
		}
	}
	if round.Cut != nil {
		at := round.Cut.Position
		if err := c.sendStep(&batch.Batch{Head: batch.Head{Point: at.Point, Stamp: at.Stamp, Lineage: at.Lineage}}, nil); err != nil {
			return err
		}
	}
	return c.awaitAcks()
}

// sendSome sends the first blocks of a round, and takes them out of it.
func (c *catchUp) sendSome(round backlog.Round, view block.View) error {
	var within, outside []block.Extent
	for _, e := range store.NextToGather(round.Blocks) {
		// What lies outside the mirror's layout is gone, or will be surveyed when it is aligned.
		clipped := c.layout.Clip(e)
		if !clipped.Empty() {
			within, e.Start = append(within, clipped), clipped.End
		}
		if !e.Empty() {
			outside = append(outside, e)
		}
	}
	if round.Cut == nil {
		c.cursor.Reading(within)
	}
	if round.Blocks.Coarse && len(within) > 0 {
		return c.sendDiffering(round, view, within, outside)
	}
	step, covered, err := store.Gather(view, within, c.Site.StepBytes)
	if err != nil {
		return err
	}
	covered = append(covered, outside...)
	round.Blocks.Remove(covered...)
	return c.sendStep(step, covered)
}

// sendDiffering is for a set that has outgrown its memory, and so names mostly blocks
// that have not changed. It compares the first of them, and sends those that differ.
func (c *catchUp) sendDiffering(round backlog.Round, view block.View, within, outside []block.Extent) error {
	covered := outside
	var suspects block.Set
	for room := int64(coarseBytes); room > 0 && len(within) > 0; within = within[1:] {
		e, _ := within[0].Cut(room)
		suspects.Add(e)
		covered, room = append(covered, e), room-e.Bytes()
	}
	differing, err := digest.CompareBlocks(view, c.ask, &suspects)
	if err != nil {
		return err
	}
	for !differing.Empty() {
		step, sent, err := store.Gather(view, store.NextToGather(differing), c.Site.StepBytes)
		if err != nil {
			return err
		}
		differing.Remove(sent...)
		if err := c.sendStep(step, nil); err != nil {
			return err
		}
	}
	round.Blocks.Remove(covered...)
	return c.sendStep(new(batch.Batch), covered)
}

// sendStep sends a step, and releases it.
func (c *catchUp) sendStep(step *batch.Batch, covered []block.Extent) (err error) {
	defer step.Release()
	at, err := c.Store.CommitReleased() // the step must hold nothing that power loss could take back
	if err != nil {
		return err
	}
	c.step.Number, c.step.Epoch, c.step.AsOf = c.step.Number+1, at.Lineage.Current().ID, at.Point
	step.Step = c.step
	if c.encoded, err = c.Primary.EncodeStep(c.encoded[:0], step); err != nil {
		return err
	}
	return c.send(flight{step: c.step, covered: covered, dataBytes: step.Bytes()}, c.encoded)
}

func (c *catchUp) awaitAcks() error {
	return c.mu.When(c.ctx, func() bool { return len(c.flights) == 0 })
}
