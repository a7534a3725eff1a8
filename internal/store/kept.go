package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"rmirror/internal/cow"
	"rmirror/internal/disk"
	"rmirror/internal/timeline"
)

// reason is why a snapshot exists. All but temporary ones are in the state file,
// which counts as one of their users.
type reason string

const (
	temporary reason = ""
	// heldPoint is a mirror's point during a catch-up.
	heldPoint reason = "held"
	// diverged has writes that the group's primary lacks.
	diverged reason = "diverged"
)

// maxDiverged bounds the diverged points, each of which slows the applier.
const maxDiverged = 8

type kept struct {
	Folder string `json:"folder"`
	Reason reason `json:"reason"`
	State
}

// openKept opens the snapshots of the state file, after the checkpoint's images. A
// volume that the group no longer has is never written, so the group can go on without
// it. It cannot go on without a layer, which must preserve what it overwrites.
func (s *Store) openKept(mode disk.Mode) error {
	for _, k := range s.saved.Kept {
		for _, volume := range k.Layout.Volumes {
			if err := s.openImage(volume, mode); disk.IsMissing(err) || err != nil && mode == disk.ReadOnly {
				s.unreadable[volume.ID] = err
			} else if err != nil {
				return err
			}
		}
		snapshot := &Snapshot{kept: k, store: s, users: 1}
		var err error
		if snapshot.layer, err = cow.Open(s.site.FS, s.snapshotDir(k.Folder), k.Layout, s.images, mode); err != nil {
			if snapshot.broken = fmt.Errorf("opening the kept point %d: %w", k.Position.Point, err); mode != disk.ReadOnly {
				return snapshot.broken
			}
			snapshot.layer = cow.New(s.site.FS, "", k.Layout, s.images, nil)
		}
		s.snapshots = append(s.snapshots, snapshot)
	}
	return nil
}

func (s *Store) removeStraySnapshots() error {
	names, err := s.site.FS.List(filepath.Join(s.dir, snapshotsName))
	for _, name := range names {
		if !slices.ContainsFunc(s.current().Kept, func(k kept) bool { return k.Folder == name }) {
			err = errors.Join(err, s.site.FS.Remove(s.snapshotDir(name)))
		}
	}
	return err
}

// holdPoint keeps a mirror's point before the first step of a catch-up overwrites it.
func (s *Store) holdPoint(at timeline.Position) error {
	if at.CatchingUp() || at.Point == 0 {
		return nil
	}
	return s.keep(heldPoint)
}

// KeepDiverged keeps the present point until DropDiverged. Nothing may be written meanwhile.
func (s *Store) KeepDiverged() error {
	if s.Surrendered() { // and a catch-up from there can go on
		return nil
	}
	if err := s.RollBack(); err != nil {
		return err
	}
	if len(s.Diverged()) == maxDiverged {
		return fmt.Errorf("%d diverged points are kept already; restore what you need of them, then run vgchange --drop-diverged", maxDiverged)
	}
	return s.keep(diverged)
}

// keep makes a durable snapshot. The checkpoint comes first, so that replay
// never applies a batch from before the snapshot.
func (s *Store) keep(why reason) error {
	if err := s.Checkpoint(); err != nil {
		return err
	}
	s.files.Take()
	defer s.files.Done()
	if err := s.dropKept(func(old *Snapshot) bool { return old.Reason == heldPoint }); err != nil {
		return err
	}
	s.mu.Lock()
	at := s.queue.applied
	s.mu.Unlock()

	k := kept{newSnapshotName(), why, at.State}
	layer, err := cow.Create(s.site.FS, s.snapshotDir(k.Folder), k.Layout, s.images)
	if s.failUnlessFull(err) == nil {
		err = s.save(func(next *saved) { next.Kept = append(next.Kept, k) })
	}
	if err != nil {
		if s.Err() == nil { // the state file is known not to name it
			_ = s.site.FS.Remove(s.snapshotDir(k.Folder))
		}
		return err
	}
	s.mu.Update(func() {
		s.snapshots = append(s.snapshots, &Snapshot{kept: k, store: s, serial: at.serial, layer: layer, users: 1})
	})
	return nil
}

// dropKept takes snapshots out of the state file. The caller holds s.files.
func (s *Store) dropKept(unwanted func(*Snapshot) bool) error {
	for _, k := range s.current().Kept {
		s.mu.Lock()
		snapshot := s.findKept(k)
		s.mu.Unlock()
		if !unwanted(snapshot) {
			continue
		}
		err := s.save(func(next *saved) {
			next.Kept = slices.DeleteFunc(next.Kept, func(other kept) bool { return other.Folder == k.Folder })
		})
		if err != nil {
			return err
		}
		snapshot.Close()
	}
	return nil
}

func (s *Store) findKept(k kept) *Snapshot {
	return s.snapshots[slices.IndexFunc(s.snapshots, func(snapshot *Snapshot) bool { return snapshot.Folder == k.Folder })]
}

// useKept opens the newest kept snapshot that matches. The caller holds s.mu.
func (s *Store) useKept(matches func(kept) bool) (*Snapshot, error) {
	for _, k := range slices.Backward(s.saved.Kept) {
		if matches(k) {
			snapshot := s.findKept(k)
			snapshot.users++
			return snapshot, nil
		}
	}
	return nil, errors.New("that point is not kept")
}

// Diverged lists the points that KeepDiverged has kept, oldest first.
func (s *Store) Diverged() (points []timeline.Position) {
	for _, k := range s.current().Kept {
		if k.Reason == diverged {
			points = append(points, k.Position)
		}
	}
	return points
}

// Surrendered reports whether the present point is kept as diverged, so that a
// primary which lacks it may overwrite it.
func (s *Store) Surrendered() bool {
	return slices.ContainsFunc(s.Diverged(), s.Head().Position.SamePoint)
}

// OpenDiverged opens a point that Diverged lists.
func (s *Store) OpenDiverged(at timeline.Position) (*Snapshot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.useKept(func(k kept) bool { return k.Reason == diverged && k.Position.SamePoint(at) })
}

// DropDiverged deletes the diverged points.
func (s *Store) DropDiverged() error {
	s.files.Take()
	defer s.files.Done()
	if err := s.dropKept(func(snapshot *Snapshot) bool { return snapshot.Reason == diverged }); err != nil {
		return err
	}
	return s.sweep()
}
