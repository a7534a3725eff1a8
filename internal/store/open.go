package store

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/disk"
	"rmirror/internal/image"
	"rmirror/internal/journal"
	"rmirror/internal/monitor"
	"rmirror/internal/timeline"
)

// Open opens the group in a folder at its checkpoint. Start brings it up to date.
func Open(site *Site, dir string) (*Store, error) { return open(site, dir, disk.ReadWrite) }

// Inspect opens a group that no daemon has open, for snapshots alone. It changes
// nothing on disk, and so holds the journal's content in memory.
func Inspect(site *Site, dir string) (*Store, error) {
	s, err := open(site, dir, disk.ReadOnly)
	if err != nil {
		return nil, err
	}
	if err := s.replay(disk.ReadOnly); err != nil {
		s.Close()
		return nil, err
	}
	if unsealed := s.queue.open; unsealed != nil {
		unsealed.Head = s.nextHead()
		s.push(unsealed.indexed(), journal.Position{})
		s.queue.commit(s.queue.sealed)
	}
	return s, nil
}

func open(site *Site, dir string, mode disk.Mode) (*Store, error) {
	s := &Store{
		site: site, dir: dir, epoch: timeline.NewID(), file: stateFile(site.FS, dir), queue: queue{site: site},
		images:   image.NewFolder(site.FS, filepath.Join(dir, volumesName)),
		applying: monitor.NewTurn(), checkpointing: monitor.NewTurn(), appending: monitor.NewTurn(), files: monitor.NewTurn(),
		removed: map[block.VolumeID]serial{}, unreadable: map[block.VolumeID]error{},
	}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	if err := s.load(mode); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Store) load(mode disk.Mode) (err error) {
	if s.saved, err = s.file.Load(); err != nil {
		return err
	}
	if mode != disk.ReadOnly {
		if err := s.file.Settle(); err != nil {
			return err
		}
	}
	start := stage{State: s.saved.Checkpoint, end: s.saved.Replay}
	s.queue = queue{
		site: s.site, held: s.saved.Config.Feeds() && mode != disk.ReadOnly,
		sealed: start, durable: start, released: start, applied: start, checkpointed: start,
		pace: Pace{Interval: time.Second, MaxRequests: math.MaxInt},
	}
	if err := s.openImages(start.Layout, mode); err != nil {
		return err
	}
	if err := s.openKept(mode); err != nil {
		return err
	}
	if err := s.openHistory(mode); err != nil {
		return err
	}
	s.journal, err = journal.Open(s.site.FS, filepath.Join(s.dir, journalName), mode, s.saved.Replay)
	return err
}

// Start replays the journal, and returns once all its sealed batches are released.
// If the site feeds others, something must be calling NextToRelease and Release meanwhile.
//
// beforeCheckpoint must make durable whatever else needs the batches up to a state.
// Their records are trimmed once it returns.
func (s *Store) Start(beforeCheckpoint func(State) error) error {
	s.beforeCheckpoint = beforeCheckpoint
	s.workers.Go(s.applyLoop)
	if err := s.replay(disk.ReadWrite); err != nil {
		return s.Fail(err)
	}
	if err := s.mu.When(s.ctx, func() bool { return s.queue.released.serial == s.queue.sealed.serial }); err != nil {
		return err
	}
	s.mu.Update(func() { s.queue.skipTo(s.journal.Head()) })
	if err := s.removeStrays(); err != nil {
		return s.Fail(err)
	}
	s.workers.Go(s.checkpointLoop)
	s.workers.Go(s.historyLoop)
	return nil
}

// replay puts the journal's records back into the queue. Changes after the last
// seal form the open batch again. Applying a batch twice does no harm, as records
// hold whole blocks and all later ones follow.
func (s *Store) replay(mode disk.Mode) error {
	return s.journal.Replay(s.current().Replay, func(record journal.Record, at, next journal.Position) error {
		if record.Kind != journal.Seal {
			s.mu.Update(func() {
				s.queue.skipTo(at)
				s.queue.add(record)
			})
			return nil
		}
		b := s.queue.open
		if b == nil {
			b = &Sealed{Batch: new(batch.Batch)}
		}
		head := codec.NewReader(record.Data)
		b.Head = batch.ReadHead(head)
		if err := head.Finish(); err != nil {
			return disk.Damaged(filepath.Join(s.dir, journalName), "%v", err)
		}
		if b.Layout != nil {
			if err := s.openImages(*b.Layout, mode); err != nil {
				return err
			}
		}
		b.Opened, b.Replayed = timeline.Past(b.Stamp.Time()), true
		s.push(b.indexed(), next)

		s.mu.Lock()
		defer s.mu.Unlock()
		s.queue.commit(s.queue.sealed)
		s.mu.Notify()
		// On a full disk the rest stays in memory, so that the group opens all the same.
		return s.mu.Await(s.ctx, func() bool { return mode == disk.ReadOnly || s.queue.hasRoom() || s.queue.stalled() != nil })
	})
}

// openImages opens the volumes of a layout that was journaled, so they must exist.
// A group that is only read can do without some.
func (s *Store) openImages(layout block.Layout, mode disk.Mode) error {
	for _, volume := range layout.Volumes {
		if err := s.openImage(volume, mode); err != nil && mode != disk.ReadOnly {
			return err
		} else if err != nil {
			s.unreadable[volume.ID] = err
		}
	}
	return nil
}

func (s *Store) openImage(volume block.Volume, mode disk.Mode) (err error) {
	where, adopted := s.current().Adopted[volume.ID]
	if adopted && mode != disk.ReadOnly {
		mode = disk.Exclusive
	}
	if !adopted {
		err = s.images.Open(volume.ID, mode)
	} else if !s.images.Has(volume.ID) {
		err = s.images.Adopt(volume.ID, where, mode)
	}
	if err == nil {
		err = s.images.Expect(volume)
	}
	if err != nil {
		return fmt.Errorf("opening the volume %s: %w", volume.Name, err)
	}
	return nil
}
