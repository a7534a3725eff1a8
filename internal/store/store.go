// Package store is one group on one site's disk, in either role.
//
// A change travels through these stages, in order:
//
//	open       Write journals it and copies it into the open batch   (primary only)
//	sealed     the batch has its point; on a mirror, Append starts here
//	durable    Commit has synced its records
//	released   whoever needed the state before it is done with that
//	applied    the applier has written it to the images, and freed its memory
//	checkpoint the images are synced, and its records are trimmed
//
// A primary whose flushes wait for peers releases a batch while it is being synced.
// It is never applied before it is both durable and released.
//
// Until a batch is applied, reads see it over the images.
package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/image"
	"rmirror/internal/journal"
	"rmirror/internal/monitor"
	"rmirror/internal/timeline"
)

// ErrClosed is why a store that did not fail has ended.
var ErrClosed = errors.New("the group is closed")

// Limits bounds what a group uses.
type Limits struct {
	// JournalBytes is a new journal's size: more than twice the largest batch.
	JournalBytes int64
	// BatchBytes is the size at which a batch is sealed early.
	BatchBytes int64
	// GroupMemory and SiteMemory bound the batches that wait to be applied.
	GroupMemory, SiteMemory int64
	// CheckpointEvery is how long applied batches stay in a journal with room to spare.
	CheckpointEvery time.Duration
	// History bounds what a mirror keeps of its earlier points.
	History history.Limits
}

// DefaultLimits returns the limits of a daemon.
func DefaultLimits() Limits {
	return Limits{JournalBytes: 256 << 20, BatchBytes: 4 << 20, GroupMemory: 32 << 20, SiteMemory: 64 << 20, CheckpointEvery: 5 * time.Second}
}

// maxPending bounds the batches that a read looks through.
const maxPending = 128

// MaxUnsynced is more batches than power loss can take from a site.
const MaxUnsynced = 2 * maxPending

// Site is what the stores of one site share.
type Site struct {
	FS     disk.FS
	Limits Limits

	memory  atomic.Int64
	history history.Cache
}

// serial counts the batches since the store was opened. Points do not, since the
// steps of a catch-up have none.
type serial uint64

// stage is how far batches have come at one stage.
type stage struct {
	serial serial
	State
	end journal.Position
}

// Sealed is a batch that no longer changes. Its data is valid until it is released.
type Sealed struct {
	*batch.Batch
	Written, Zeroed []block.Extent
	// Before is the layout that the batch is applied to.
	Before block.Layout
	// Opened is when its first change arrived, and Requests how many it holds.
	Opened   time.Time
	Requests int
	// Received is the data of its writes, before later ones replaced earlier ones.
	Received int64
	// Replayed says that it comes from the journal of an earlier run. The images
	// may hold parts of it already, so the state before it cannot be read.
	Replayed bool

	after stage
}

// State returns the state after the batch.
func (b *Sealed) State() State { return b.after.State }

// Store is an open group. It is safe for concurrent use.
//
// Turns are taken in the order applying, checkpointing, appending, files; mu comes last.
// An error that leaves the disk's content in doubt ends the store. Opening it
// again replays the journal.
type Store struct {
	site    *Site
	dir     string
	epoch   timeline.ID // of the batches that it seals
	journal *journal.Journal
	images  *image.Folder
	// unreadable has the volumes that only snapshots need, and that could not be opened.
	// It does not change once the store is open.
	unreadable map[block.VolumeID]error
	past       past

	ctx     context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup

	applying         monitor.Turn // for a round of the applier, or a cut
	halfApplied      bool         // its last round failed; guarded by applying
	trickle          trickle
	checkpointing    monitor.Turn
	beforeCheckpoint func(State) error
	appending        monitor.Turn // orders the journal; needed, with mu, to change the open batch
	files            monitor.Turn // for the state file, and for adding and removing images
	file             disk.StateFile[saved]

	mu        monitor.Monitor
	saved     saved
	queue     queue
	snapshots []*Snapshot
	removed   map[block.VolumeID]serial // volumes, by the batch that removed them
}

// Context ends when the store does.
func (s *Store) Context() context.Context { return s.ctx }

// Err returns why the store has ended, if it has.
func (s *Store) Err() error { return context.Cause(s.ctx) }

// Fail ends the store, and returns the reason for its end.
func (s *Store) Fail(err error) error {
	s.end(err)
	return s.Err()
}

func (s *Store) failUnlessFull(err error) error {
	if err == nil || disk.IsFull(err) {
		return err
	}
	return s.Fail(err)
}

// RunID tells this opening of the group from every other.
func (s *Store) RunID() timeline.ID { return s.epoch }

// Dir returns the group's folder.
func (s *Store) Dir() string { return s.dir }

// Head returns the state after the last sealed batch.
func (s *Store) Head() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.sealed.State
}

// Durable returns the state after the last synced batch.
func (s *Store) Durable() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.durable.State
}

// Stalled returns why batches cannot reach the images for now: the disk is full.
func (s *Store) Stalled() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.stalled()
}

// Flush makes every write that has returned survive power loss.
func (s *Store) Flush() error {
	if err := s.Err(); err != nil {
		return err
	}
	if err := s.journal.Sync(); err != nil {
		return s.Fail(fmt.Errorf("syncing the journal: %w", err))
	}
	return nil
}

// Commit makes the sealed batches durable. Unless the site is the primary, they
// are also released when it returns.
func (s *Store) Commit() error {
	s.mu.Lock()
	sealed := s.queue.sealed
	s.mu.Unlock()
	if err := s.Flush(); err != nil {
		return err
	}
	if err := s.journal.Vouch(); err != nil {
		return s.Fail(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue.commit(sealed)
	s.mu.Notify()
	return s.mu.Await(s.ctx, func() bool { return s.saved.Config.Role == Primary || s.queue.released.serial >= sealed.serial })
}

// CommitReleased makes durable all that has been released, and so may have left the
// site. It returns how far that is.
func (s *Store) CommitReleased() (timeline.Position, error) {
	s.mu.Lock()
	released, durable := s.queue.released, s.queue.durable
	s.mu.Unlock()
	if released.serial <= durable.serial {
		return released.Position, nil
	}
	return released.Position, s.Commit()
}

// Close ends the store, unless it has ended, and frees what it holds. It syncs nothing.
func (s *Store) Close() {
	s.end(ErrClosed)
	s.workers.Wait()
	s.appending.Take()
	defer s.appending.Done()
	s.files.Take() // a command's save must not go on beside the next opening
	defer s.files.Done()
	s.mu.Lock()
	s.queue.discard()
	snapshots := s.snapshots
	s.mu.Unlock()
	for _, snapshot := range snapshots {
		snapshot.layer.Close()
	}
	s.closeHistory()
	s.images.Close()
	if s.journal != nil {
		s.journal.Close()
	}
}
