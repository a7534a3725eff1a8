package store

import "time"

// Syncing says when a primary syncs its sealed batches. The zero value is at once,
// and before they are released.
type Syncing struct {
	// AfterRelease lets a batch be released, and so be sent, before it is synced.
	AfterRelease bool
	// Stage is how long batches may gather for one sync.
	Stage time.Duration
}

// SetSyncing changes when batches are synced.
func (s *Store) SetSyncing(syncing Syncing) { s.mu.Update(func() { s.queue.syncing = syncing }) }

// StageIsFull reports whether the batches that wait should be synced now, however young they are.
func (s *Store) StageIsFull() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.stageIsFull()
}

// stageIsFull leaves half of the group's room for the writes that arrive during the sync.
func (q *queue) stageIsFull() bool {
	limits := q.site.Limits
	return len(q.pending) >= maxPending/2 || q.memory >= limits.GroupMemory/2 || q.site.memory.Load() >= limits.SiteMemory*3/4
}

// syncLoop syncs a primary's sealed batches, a stage at a time.
func (s *Store) syncLoop() {
	q := &s.queue
	for {
		s.mu.Lock()
		err := s.mu.Await(s.ctx, func() bool { return q.durable.serial < q.sealed.serial })
		if syncing := q.syncing; err == nil {
			err = s.mu.AwaitFor(s.ctx, syncing.Stage, func() bool { return q.stageIsFull() || q.syncing != syncing })
		}
		s.mu.Unlock()
		if err != nil || s.journal.Linger(s.ctx) != nil || s.Commit() != nil {
			return
		}
	}
}
