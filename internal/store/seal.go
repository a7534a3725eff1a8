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

// sealLoop seals the open batch when it is due, and syncs what is sealed.
func (s *Store) sealLoop() {
	for {
		due, err := s.awaitDue()
		if err == nil && due {
			err = s.inTurn(journal.Urgent, s.seal)
		}
		// The journal's reserve is used up only on a full disk, where the batch stays open.
		if s.failUnlessFull(err) != nil && s.pause() != nil || s.Commit() != nil {
			return
		}
	}
}

// awaitDue waits until there is something to sync, or the open batch is due. That
// batch keeps growing while the encoder has enough to do.
func (s *Store) awaitDue() (due bool, err error) {
	q := &s.queue
	unsynced := func() bool { return q.durable.serial < q.sealed.serial }
	wanted := func() bool { return q.open != nil && q.sealed.serial-q.released.serial < 2 }
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		if err := s.mu.Await(s.ctx, func() bool { return unsynced() || wanted() }); err != nil {
			return false, err
		}
		pace, left := q.pace, time.Duration(0)
		if wanted() {
			left = pace.Interval - time.Since(q.open.Opened)
		}
		if due = wanted() && (left <= 0 || q.openIsFull()); due || unsynced() {
			return due, nil
		}
		if err := s.mu.AwaitFor(s.ctx, left, func() bool { return unsynced() || q.pace != pace || q.openIsFull() }); err != nil {
			return false, err
		}
	}
}

// Seal seals the open batch now. The position that it returns holds every write
// that has returned, and is durable.
func (s *Store) Seal() (timeline.Position, error) {
	if err := s.inTurn(journal.Urgent, s.seal); err != nil {
		return timeline.Position{}, err
	}
	sealed := s.Head().Position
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
	s.mu.Update(func() {
		s.queue.push(b, end)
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

// insert puts a batch of its own into a primary's write order, durably. fill runs
// with s.files held, and may run more than once.
func (s *Store) insert(fill func(*batch.Batch) (wanted bool, err error)) error {
	err := s.inTurn(journal.Urgent, func() error {
		if err := s.seal(); err != nil {
			return err
		}
		s.files.Take()
		defer s.files.Done()
		b := &batch.Batch{Head: s.nextHead()}
		if wanted, err := fill(b); err != nil || !wanted {
			return err
		}
		return s.appendWhole(b, journal.Urgent)
	})
	if err != nil {
		return err
	}
	return s.Commit()
}

// NextDurable waits for the oldest durable batch that is not released.
func (s *Store) NextDurable(ctx context.Context) (*Sealed, error) {
	q := &s.queue
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.mu.Await(ctx, func() bool { return q.released.serial < q.durable.serial }); err != nil {
		return nil, err
	}
	return q.between(q.released.serial, q.durable.serial)[0], nil
}

// Before reads the group as it was before a batch, until that is released.
func (s *Store) Before(b *Sealed) block.Reader { return s.view(b.after.serial-1, s.images) }

// Release lets the batch that NextDurable returned be applied.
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

// ReleasedLayout returns the layout after the last released batch.
func (s *Store) ReleasedLayout() block.Layout {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.released.Layout
}
