package store

import (
	"time"

	"rmirror/internal/block"
	"rmirror/internal/point"
	"rmirror/internal/timeline"
)

// Rewind gives a mirror a new point, which is as an earlier one was, and returns that
// one. The points in between stay in the lineage and in the history, so a rewind can be
// undone by another. No primary knows the new point, so none can overwrite it.
//
// Nothing else may append meanwhile. After a failure the mirror has its old point or the new.
func (s *Store) Rewind(spec point.Spec) (to timeline.Position, err error) {
	if err := s.RollBack(); err != nil {
		return to, err
	}
	if err := s.Checkpoint(); err != nil {
		return to, err
	}
	snapshot, err := s.OpenPoint(spec)
	if err != nil {
		return to, err
	}
	defer snapshot.Close()
	for _, volume := range snapshot.Layout.Volumes { // only what has changed will be read
		if err := snapshot.failure(volume.ID, nil); err != nil {
			return to, err
		}
	}
	changed := snapshot.layer.Changed()
	if snapshot.past != nil {
		if changed, err = snapshot.past.Changed(snapshot.Layout); err != nil {
			return to, err
		}
	}
	// What is undone goes into the history, and so much could push the present point out.
	if limits := s.site.Limits.History; limits.Window > 0 && changed.Bytes() > limits.Bytes/2 {
		if err := s.KeepDiverged(); err != nil {
			return to, err
		}
	}
	now := s.Head()
	last := now.Position
	next := timeline.Position{Point: last.Point + 1, Stamp: last.Stamp.Next(time.Now())}
	next.Lineage = last.Lineage.With(timeline.Epoch{ID: timeline.NewID(), Term: last.Term(), First: next.Point})
	layout := block.Layout{LastID: max(now.Layout.LastID, snapshot.Layout.LastID), Volumes: snapshot.Layout.Volumes}
	if err := s.catchUpFrom(snapshot, changed, State{next, layout}); err != nil {
		return to, err
	}
	return snapshot.Position, s.Checkpoint()
}

// catchUpFrom takes a mirror to a state, by the blocks of a view that differ from its own.
// As in any catch-up, the old point is held until the last step.
func (s *Store) catchUpFrom(view block.View, changed *block.Set, to State) error {
	step := timeline.Step{CatchUp: timeline.NewID()}
	for last := false; !last; {
		b, covered, err := Gather(view, NextToGather(changed), s.site.Limits.BatchBytes)
		if err != nil {
			return err
		}
		changed.Remove(covered...)
		step.Number++
		if b.Step = step; step.Number == 1 {
			b.Layout, b.Foreign = &to.Layout, true
		}
		if last = changed.Empty(); last {
			b.Point, b.Stamp, b.Lineage, b.Mark = to.Position.Point, to.Position.Stamp, to.Position.Lineage, to.Position.Mark
		}
		if err := s.Append(b, nil); err != nil {
			return err
		}
		if err := s.Commit(); err != nil {
			return err
		}
	}
	return nil
}
