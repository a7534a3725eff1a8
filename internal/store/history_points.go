package store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/cow"
	"rmirror/internal/history"
	"rmirror/internal/point"
	"rmirror/internal/timeline"
)

// headAt returns a head that names a point. Its mark goes with it, and so lasts as long.
func headAt(at timeline.Position) history.Head {
	head := history.Head{Point: at.Point, Stamp: at.Stamp}
	if at.Mark != "" {
		head.Events = &history.Events{Mark: &history.Mark{Name: at.Mark, Point: at.Point, Stamp: at.Stamp}}
	}
	return head
}

// describe returns the head of a batch that is applied to a state. The caller holds s.mu.
func (s *Store) describe(before State, b *Sealed) history.Head {
	var head history.Head
	if !before.Position.CatchingUp() {
		head = headAt(before.Position)
	}
	head.Sequence, head.Amount.Written = s.past.sequence(b.after.serial), b.Bytes()
	for _, e := range b.Zeroed {
		head.Amount.Discarded += e.Bytes()
	}
	events := cmp.Or(head.Events, new(history.Events))
	if b.Point != 0 && b.Lineage != nil {
		if common := timeline.Common(before.Position, b.after.Position); common < before.Position.Point {
			events.Common, head.Events = &common, events
		}
	}
	if b.Layout == nil || b.Layout.Equal(before.Layout) {
		return head
	}
	events.Layout, head.Events = &before.Layout, events
	for _, volume := range before.Layout.Volumes {
		if _, remains := b.Layout.ByID(volume.ID); remains {
			continue
		}
		head.Amount.Discarded += volume.Size
		if _, adopted := s.saved.Adopted[volume.ID]; adopted {
			events.Released = append(events.Released, volume.ID)
		}
	}
	return head
}

// viewHistory returns a view that reaches to the newest released point, and the states
// from the one at which its entries end. The caller holds s.mu.
func (s *Store) viewHistory() (*history.View, []stage) {
	p, q := &s.past, &s.queue
	view := p.log.View()
	first := serial(view.Sequence() - p.start)
	if view.Sequence() < max(1, p.sequence(p.reached)) || first > q.released.serial {
		// The log does not lead to the images, which may hold parts of any replayed batch.
		first = p.reached
		for _, b := range q.between(first, q.released.serial) {
			if b.Replayed {
				first = b.after.serial
			}
		}
	}
	states := []stage{q.applied}
	if first > q.applied.serial {
		states[0] = q.between(first-1, first)[0].after
	}
	var heads []history.Head
	for _, b := range q.between(first, q.released.serial) {
		heads, states = append(heads, s.describe(states[len(states)-1].State, b)), append(states, b.after)
	}
	// During a catch-up, the newest point is the one that is held.
	newest := headAt(q.released.Position)
	newest.Sequence = p.sequence(q.released.serial + 1)
	view.Extend(append(heads, newest))
	return view, states
}

// History returns a view of the points that OpenPoint opens, which must be closed.
func (s *Store) History() (*history.View, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.queue.released.Position.Point == 0 {
		return nil, ErrNoPoint
	}
	view, _ := s.viewHistory()
	return view, nil
}

var errMovedOn = errors.New("the point has been recorded meanwhile")

// OpenPoint opens the point that a user means. Of one from the history, the snapshot's
// Position has no lineage.
func (s *Store) OpenPoint(spec point.Spec) (*Snapshot, error) {
	if spec.Newest() {
		return s.Snapshot(nil)
	}
	diverged := s.Diverged()
	if spec.Mark == point.Diverged {
		if len(diverged) == 0 {
			return nil, errors.New("this site keeps no diverged point; demote --force makes one")
		}
		return s.OpenDiverged(diverged[len(diverged)-1])
	}
	snapshot, err := s.openFromHistory(spec)
	for errors.Is(err, errMovedOn) {
		snapshot, err = s.openFromHistory(spec)
	}
	if !errors.Is(err, history.ErrNoSuchPoint) {
		return snapshot, err
	}
	for _, kept := range slices.Backward(diverged) {
		if kept.Point == spec.Number {
			return s.OpenDiverged(kept)
		}
		err = fmt.Errorf("%w, and %d is diverged", err, kept.Point)
	}
	if s.Config().Role == Primary {
		err = fmt.Errorf("%w; this site is the primary, so a mirror may have it", err)
	}
	return nil, err
}

// openFromHistory holds the images still where the log's entries end, and reads back from
// there. So the snapshot needs no later entry, and the log is pruned as ever behind it.
func (s *Store) openFromHistory(spec point.Spec) (*Snapshot, error) {
	s.mu.Lock()
	if s.queue.released.Position.Point == 0 {
		s.mu.Unlock()
		return nil, ErrNoPoint
	}
	view, states := s.viewHistory()
	base := states[0]
	n := s.newSnapshot(base.serial, State{Layout: view.Volumes(base.Layout)}, nil)
	n.history = view
	s.mu.Unlock()

	moment, err := view.Find(spec)
	if err != nil {
		n.Close()
		return nil, err
	}
	if i, recent := view.Recent(moment); recent {
		defer n.Close()
		return s.openRecent(states[i])
	}
	past := view.Past(moment, s.view(base.serial, n.layer))
	layout, err := past.Layout(base.Layout)
	if err != nil {
		n.Close()
		return nil, err
	}
	s.mu.Update(func() {
		n.past, n.State = past, State{timeline.Position{Point: moment.Point, Stamp: moment.Stamp}, layout}
	})
	return n, nil
}

// openRecent opens a state that no entry described, unless the images have passed it since.
func (s *Store) openRecent(at stage) (*Snapshot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.past.reached > at.serial:
		return nil, errMovedOn
	case at.Position.CatchingUp():
		return s.useKept(func(k kept) bool { return k.Reason == heldPoint && k.Position.SamePoint(at.Position) })
	}
	return s.newSnapshot(at.serial, at.State, nil), nil
}

// newSnapshot holds still a state that the images have not passed. The caller holds s.mu.
func (s *Store) newSnapshot(at serial, state State, only *block.Set) *Snapshot {
	n := &Snapshot{kept: kept{newSnapshotName(), temporary, state}, store: s, serial: at, users: 1}
	n.layer = cow.New(s.site.FS, s.snapshotDir(n.Folder), state.Layout, s.images, only)
	s.snapshots = append(s.snapshots, n)
	return n
}
