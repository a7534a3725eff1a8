package store

import (
	"fmt"
	"slices"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
)

// pause waits before another try on a full disk.
func (s *Store) pause() error { return monitor.Sleep(s.ctx, 200*time.Millisecond) }

// applyLoop writes released batches to the images. On a full disk it keeps trying.
func (s *Store) applyLoop() {
	q := &s.queue
	for {
		s.mu.Lock()
		err := s.mu.Await(s.ctx, func() bool { return q.applied.serial < q.applicable() })
		if err == nil {
			err = s.gatherForHistory()
		}
		batches := slices.Clone(q.between(0, q.applicable()))
		s.mu.Unlock()
		if err != nil {
			return
		}
		if err = s.applyUncut(func() error { return s.apply(batches) }); disk.IsFull(err) {
			err = s.awaitDisk(err)
		}
		if err != nil {
			_ = s.Fail(err)
			return
		}
	}
}

// makeRoom gives up something for a full disk, and reports whether there was anything:
// temporary snapshots, or else a primary's oldest history.
func (s *Store) makeRoom(full error) bool {
	s.mu.Lock()
	snapshots := slices.Clone(s.snapshots)
	s.mu.Unlock()
	snapshots = slices.DeleteFunc(snapshots, func(n *Snapshot) bool { return n.Reason != temporary || n.err() != nil || !n.takesRoom() })
	for _, snapshot := range snapshots {
		snapshot.abandon(full)
	}
	return len(snapshots) > 0 || s.shedHistory()
}

// awaitDisk readies the applier for another try on a full disk.
func (s *Store) awaitDisk(full error) error {
	if s.makeRoom(full) {
		if err := s.sweepPast(); !disk.IsFull(err) {
			return err
		}
	}
	s.mu.Update(func() { s.queue.applyErr = fmt.Errorf("the disk is full: %w", full) })
	return s.pause()
}

// doomed lists our own images that nothing will read again, as their removal is
// being applied. Emptying them early is the way out of a full disk. The caller holds s.mu.
func (s *Store) doomed() (ids []block.VolumeID) {
	if s.queue.applyErr == nil || s.past.recording {
		return nil
	}
	for _, id := range s.images.IDs() {
		_, inUse := s.queue.sealed.Layout.ByID(id)
		_, adopted := s.saved.Adopted[id]
		if at, removed := s.removed[id]; removed && at <= s.past.reached && !inUse && !adopted && !s.needs(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (s *Store) apply(batches []*Sealed) error {
	if err := s.recordHistory(batches); err != nil {
		return err
	}
	// A snapshot may begin wherever the history's entries end, up to this instant.
	s.mu.Lock()
	snapshots := slices.Clone(s.snapshots)
	s.past.reached = batches[len(batches)-1].after.serial
	doomed := s.doomed()
	s.mu.Unlock()

	for _, id := range doomed {
		if err := s.images.Zero(block.Span(id, 0, block.MaxVolumeSize)); err != nil {
			return err
		}
	}
	// Kept snapshots are older than every pending batch, so one sync serves them all.
	for _, snapshot := range snapshots {
		if snapshot.Reason != temporary {
			if err := snapshot.preserve(batches...); err != nil {
				return fmt.Errorf("keeping point %d: %w", snapshot.Position.Point, err)
			}
		}
	}
	for _, b := range batches {
		for _, snapshot := range snapshots {
			if snapshot.Reason == temporary && snapshot.serial < b.after.serial {
				if err := snapshot.preserve(b); err != nil {
					snapshot.abandon(err) // a reader must not cost the writers their disk
				}
			}
		}
		if err := s.writeImages(b, doomed); err != nil {
			return err
		}
		var due bool
		s.mu.Update(func() {
			due = s.trickle.due(b.Bytes(), s.queue.memory, s.site.Limits)
			s.queue.pop()
		})
		if due {
			s.images.StartWriteback()
		}
	}
	return nil
}

func (s *Store) writeImages(b *Sealed, doomed []block.VolumeID) error {
	for _, e := range b.Zeroed {
		if err := s.images.Zero(e); err != nil {
			return err
		}
	}
	var pieces [][]byte
	for _, e := range b.Written {
		if slices.Contains(doomed, e.Start.Volume()) {
			continue
		}
		pieces = slices.AppendSeq(pieces[:0], b.Data(e))
		if err := s.images.Write(e, pieces...); err != nil {
			return err
		}
	}
	return nil
}
