package store

import (
	"cmp"
	"fmt"
)

// checkpointLoop trims the journal when it is half full, when someone waits for
// that, and otherwise a while after a change. An idle group writes nothing.
func (s *Store) checkpointLoop() {
	q := &s.queue
	for {
		s.mu.Lock()
		err := s.mu.Await(s.ctx, func() bool { return q.checkpointed.end != q.applied.end })
		if err == nil {
			err = s.mu.AwaitFor(s.ctx, s.site.Limits.CheckpointEvery, func() bool {
				return q.hurry || q.checkpointErr != nil || s.journal.Crowded()
			})
		}
		q.hurry = false
		s.mu.Unlock()
		if err != nil || s.checkpoint() != nil && s.pause() != nil {
			return
		}
	}
}

// Checkpoint returns once the images durably hold every batch that is sealed.
func (s *Store) Checkpoint() error {
	q := &s.queue
	s.mu.Lock()
	wanted := q.sealed.serial
	s.mu.Unlock()
	if err := s.Commit(); err != nil {
		return err
	}
	s.mu.Lock()
	err := s.mu.Await(s.ctx, func() bool { return q.applied.serial >= wanted || q.applyErr != nil })
	if q.applied.serial < wanted {
		err = cmp.Or(err, q.applyErr)
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.checkpoint()
}

// checkpoint makes the applied batches durable everywhere but in the journal, and
// only then takes them out of it.
func (s *Store) checkpoint() error {
	s.checkpointing.Take()
	defer s.checkpointing.Done()
	s.mu.Lock()
	applied, done := s.queue.applied, s.queue.checkpointed
	s.mu.Unlock()
	if applied.end == done.end {
		return nil
	}
	err := s.saveCheckpoint(applied)
	if s.failUnlessFull(err) != nil {
		s.mu.Update(func() { s.queue.checkpointErr = fmt.Errorf("the disk is full: %w", err) })
		return cmp.Or(s.Err(), s.Stalled())
	}
	s.journal.Trim(applied.end)
	s.mu.Update(func() { s.queue.checkpointed, s.queue.checkpointErr = applied, nil })

	s.files.Take()
	defer s.files.Done()
	if !applied.Position.CatchingUp() {
		err = s.dropKept(func(snapshot *Snapshot) bool { return snapshot.Reason == heldPoint && snapshot.serial < applied.serial })
	}
	return s.failUnlessFull(cmp.Or(err, s.sweep()))
}

func (s *Store) saveCheckpoint(applied stage) error {
	if err := s.syncImages(); err != nil {
		return fmt.Errorf("syncing a volume: %w", err)
	}
	if err := s.beforeCheckpoint(applied.State); err != nil {
		return err
	}
	s.files.Take()
	defer s.files.Done()
	return s.save(func(next *saved) {
		next.Checkpoint, next.Replay, next.Batches = applied.State, applied.end, s.past.sequence(applied.serial)
	})
}

// syncImages skips an image that is removed meanwhile: only one that no batch names can be.
func (s *Store) syncImages() error {
	for _, id := range s.images.IDs() {
		if err := s.images.Sync(id); err != nil && s.images.Has(id) {
			return err
		}
	}
	return nil
}
