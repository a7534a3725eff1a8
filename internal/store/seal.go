package store

import (
	"context"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/journal"
	"rmirror/internal/timeline"
)

// Pace says when a primary seals its open batch.
type Pace struct {
	// Interval is how long a batch stays open after its first change.
	Interval time.Duration
	// MaxRequests seals it early.
	MaxRequests int
}

// maxRequests keeps a batch within batch.MaxExtents.
const maxRequests = 1 << 14

// SetPace changes the pace, for the open batch too.
func (s *Store) SetPace(pace Pace) { s.mu.Update(func() { s.queue.pace = pace }) }

// space returns what more the open batch takes.
func (q *queue) space() (requests int, bytes int64) {
	requests, bytes = min(q.pace.MaxRequests, maxRequests), q.site.Limits.BatchBytes
	if q.open != nil {
		requests, bytes = requests-q.open.Requests, bytes-q.open.Received
	}
	return requests, bytes
}

func (q *queue) openIsFull() bool {
	requests, bytes := q.space()
	return q.open != nil && (requests <= 0 || bytes <= 0)
}

// BeginSealing lets a primary's writes become points by themselves.
func (s *Store) BeginSealing() {
	s.workers.Go(s.sealLoop)
	s.workers.Go(s.syncLoop)
}

// sealLoop seals the open batch when it is due.
func (s *Store) sealLoop() {
	for s.awaitDue() == nil {
		// The journal's reserve is used up only on a full disk, where the batch stays open.
		if _, err := s.SealNow(); s.failUnlessFull(err) != nil && s.pause() != nil {
			return
		}
	}
}

// awaitDue waits until the open batch is due. It keeps growing while the encoder has
// enough to do.
func (s *Store) awaitDue() error {
	q := &s.queue
	wanted := func() bool { return q.open != nil && q.sealed.serial-q.released.serial < 2 }
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		if err := s.mu.Await(s.ctx, wanted); err != nil {
			return err
		}
		interval := q.pace.Interval
		left := interval - time.Since(q.open.Opened)
		if left <= 0 || q.openIsFull() {
			return nil
		}
		if err := s.mu.AwaitFor(s.ctx, left, func() bool { return q.pace.Interval < interval || q.openIsFull() }); err != nil {
			return err
		}
	}
}

// SealNow seals the open batch, and returns a position that holds every write that
// has returned.
func (s *Store) SealNow() (timeline.Position, error) {
	err := s.inTurn(journal.Urgent, s.seal)
	return s.Head().Position, err
}

// Seal is SealNow, and makes the position durable.
func (s *Store) Seal() (timeline.Position, error) {
	sealed, err := s.SealNow()
	if err != nil {
		return timeline.Position{}, err
	}
	return sealed, s.Commit()
}

// seal seals the open batch, if there is one. The caller holds s.appending.
func (s *Store) seal() error {
	b := s.queue.open
	if b == nil {
		return nil
	}
	b.Head = s.nextHead()
	if err := s.record([]journal.Record{sealRecord(b.Batch)}, journal.Urgent); err != nil {
		return err
	}
	s.push(b.indexed(), s.journal.Head())
	return nil
}

// nextHead begins this run's epoch with its first batch, so that a primary which is
// started and never written to gains no point of its own.
func (s *Store) nextHead() batch.Head {
	last := s.Head().Position
	head := batch.Head{Point: last.Point + 1, Stamp: last.Stamp.Next(time.Now()), Parent: last.Stamp}
	if last.Lineage.Current().ID != s.epoch {
		head.Lineage = last.Lineage.With(timeline.Epoch{ID: s.epoch, Term: s.Config().Term, First: head.Point})
	}
	return head
}

func sealRecord(b *batch.Batch) journal.Record {
	return journal.Record{Kind: journal.Seal, Data: b.AppendHead(nil), Last: true}
}

func (b *Sealed) indexed() *Sealed {
	b.Written, b.Zeroed = b.Batch.Written(), b.Batch.Zeroed()
	return b
}

func (s *Store) push(b *Sealed, end journal.Position) {
	s.past.follow(b.Step)
	s.mu.Update(func() {
		written := b == s.queue.open
		if s.queue.push(b, end); written && s.queue.syncing.AfterRelease {
			s.queue.offered = b.after.serial
		}
		if b.Layout == nil {
			return
		}
		for _, volume := range b.Before.Volumes {
			if _, remains := b.Layout.ByID(volume.ID); !remains {
				s.removed[volume.ID] = b.after.serial
			}
		}
	})
}

// BeginTerm gives a new primary its first point, unless it has one.
func (s *Store) BeginTerm() error {
	return s.insert(func(*batch.Batch) (bool, error) { return s.Head().Position.Term() < s.Config().Term, nil })
}

// insert puts a batch of its own into a primary's write order, durably. No peer gets
// it before that, as its side effects could not be recovered from there. fill runs
// with s.files held, and may run more than once.
func (s *Store) insert(fill func(*batch.Batch) (wanted bool, err error)) error {
	return s.inTurn(journal.Urgent, func() error {
		if err := s.seal(); err != nil {
			return err
		}
		s.files.Take()
		defer s.files.Done()
		b := &batch.Batch{Head: s.nextHead()}
		wanted, err := fill(b)
		if err == nil && wanted {
			err = s.appendWhole(b, journal.Urgent)
		}
		if err != nil {
			return err
		}
		return s.Commit()
	})
}

// NextToRelease waits for the oldest batch that may leave the site, and is not released.
func (s *Store) NextToRelease(ctx context.Context) (*Sealed, error) {
	q := &s.queue
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.mu.Await(ctx, func() bool { return q.released.serial < q.offered }); err != nil {
		return nil, err
	}
	return q.between(q.released.serial, q.offered)[0], nil
}

// Before reads the group as it was before a batch, until that is released.
func (s *Store) Before(b *Sealed) block.Reader { return s.view(b.after.serial-1, s.images) }

// Release lets the batch that NextToRelease returned be applied.
func (s *Store) Release(b *Sealed) { s.mu.Update(func() { s.queue.released = b.after }) }

// AwaitReleased waits until a point is released.
func (s *Store) AwaitReleased(ctx context.Context, point timeline.Point) error {
	return s.mu.When(ctx, func() bool { return s.queue.released.Position.Point >= point })
}

// Waiting describes the changes that are not released.
type Waiting struct {
	// Since is when the oldest arrived, and zero if there are none.
	Since time.Time
	Bytes int64
	// Crowded says that they hold most of the group's memory, so writers will soon wait.
	Crowded bool
}

// Waiting returns what has not been released yet.
func (s *Store) Waiting() (w Waiting) {
	q := &s.queue
	s.mu.Lock()
	defer s.mu.Unlock()
	batches := q.between(q.released.serial, q.sealed.serial)
	count := func(b *Sealed) {
		if w.Bytes += b.Bytes(); w.Since.IsZero() {
			w.Since = b.Opened
		}
	}
	for _, b := range batches {
		count(b)
	}
	if q.open != nil {
		count(q.open)
	}
	w.Crowded = w.Bytes > s.site.Limits.GroupMemory*2/3 || len(batches) > maxPending*2/3
	return w
}

// LastReleased returns the state after the last released batch.
func (s *Store) LastReleased() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.released.State
}
