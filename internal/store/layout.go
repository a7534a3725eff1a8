package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/image"
)

// AddVolume creates a thin volume on a primary.
func (s *Store) AddVolume(name string, size int64) error {
	return s.changeLayout(func(old block.Layout) (block.Layout, error) {
		layout, _ := s.withUsedIDs(old).Add(name, size, 0)
		return layout, nil
	})
}

// withUsedIDs keeps a new volume clear of those that only a diverged point still has,
// and of those that the primary of an earlier term may still be creating.
func (s *Store) withUsedIDs(layout block.Layout) block.Layout {
	const idsPerTerm, termsApart = 1 << 18, 512
	layout.LastID = max(layout.LastID, block.VolumeID(min(s.Config().Term-1, termsApart)*idsPerTerm))
	for _, k := range s.current().Kept {
		layout.LastID = max(layout.LastID, k.Layout.LastID)
	}
	return layout
}

// AdoptVolume makes a volume of an existing file or device, in place.
func (s *Store) AdoptVolume(name, path string) error {
	file, err := s.site.FS.Open(path, disk.Exclusive)
	if err != nil {
		return err
	}
	info, err := file.Info()
	if err = errors.Join(err, file.Close()); err != nil {
		return err
	}
	if info.Size == 0 {
		return fmt.Errorf("%s is empty", path)
	}
	if info.Sector == 0 { // the file may be brand new, and the group cannot open without it
		if err := s.site.FS.SyncDir(filepath.Dir(path)); err != nil {
			return err
		}
	}
	return s.changeLayout(func(old block.Layout) (block.Layout, error) {
		layout, volume := s.withUsedIDs(old).Add(name, info.Size, info.Sector)
		if err := layout.Check(); err != nil {
			return layout, err
		}
		where := image.Adoption{Volume: name, Path: path, Serial: info.Serial}
		if err := s.images.Adopt(volume.ID, where, disk.Exclusive); err != nil {
			return layout, err
		}
		return layout, s.save(func(next *saved) {
			if next.Adopted == nil {
				next.Adopted = map[block.VolumeID]image.Adoption{}
			}
			next.Adopted[volume.ID] = where
		})
	})
}

// GrowVolume gives a volume a larger size.
func (s *Store) GrowVolume(id block.VolumeID, size int64) error {
	// The journal pads a last block with zeroes, which must not replace what adopted storage has there.
	if volume, _ := s.Head().Layout.ByID(id); volume.Size%block.Size != 0 && s.Adopted(id) != "" {
		defer s.Freeze()()
		if _, err := s.Seal(); err != nil {
			return err
		}
		if err := s.Checkpoint(); err != nil {
			return err
		}
	}
	return s.changeLayout(func(old block.Layout) (block.Layout, error) {
		volume, exists := old.ByID(id)
		if !exists {
			return old, ErrNoVolume
		}
		if size <= volume.Size {
			return old, fmt.Errorf("%s holds %d bytes already, and a volume can only grow", volume.Name, volume.Size)
		}
		return old.Resize(id, size), nil
	})
}

// RemoveVolume removes a volume. Once it has returned, adopted storage holds all
// that was written, and is never touched again.
func (s *Store) RemoveVolume(id block.VolumeID) error {
	adopted := s.Adopted(id)
	for _, k := range s.current().Kept {
		if _, needed := k.Layout.ByID(id); needed && adopted != "" && k.Reason == diverged {
			return fmt.Errorf("the diverged point %d still reads %s; restore what you need of it, then run vgchange --drop-diverged", k.Position.Point, adopted)
		}
	}
	if err := s.changeLayout(func(old block.Layout) (block.Layout, error) { return old.Remove(id), nil }); err != nil {
		return err
	}
	err := s.Checkpoint()
	switch {
	case adopted != "" && err != nil:
		return fmt.Errorf("the volume is removed, but %s must not be reused until the group works again: %w", adopted, err)
	case disk.IsFull(err):
		return nil // the applier frees the volume's space
	}
	return err
}

func (s *Store) changeLayout(change func(old block.Layout) (block.Layout, error)) error {
	err := s.insert(func(b *batch.Batch) (bool, error) {
		if err := s.sweep(); err != nil { // an earlier try may have left its image
			return false, err
		}
		old := s.Head().Layout
		layout, err := change(old)
		if err == nil {
			err = layout.Check()
		}
		if err != nil {
			return false, err
		}
		b.Layout = &layout
		for _, e := range layout.Growth(old) {
			id := e.Start.Volume()
			before, _ := old.ByID(id)
			if s.Adopted(id) != "" {
				b.Foreign, err = s.images.HasDataAfter(id, before.Size)
			}
			if err == nil && !b.Foreign {
				err = s.clearLastBlock(b, before)
			}
			if err != nil {
				return false, err
			}
		}
		return true, s.prepare(b, nil)
	})
	if err != nil {
		s.files.Take()
		defer s.files.Done()
		_ = s.sweep() // the next checkpoint tries again
	}
	return err
}

// clearLastBlock journals zeroes after a growing volume's old end, if its last block has
// anything there. A survey brings such a tail from another site's adopted storage.
func (s *Store) clearLastBlock(b *batch.Batch, old block.Volume) error {
	used := old.Size % block.Size
	if used == 0 {
		return nil
	}
	last, present := block.At(old.ID, old.Size-used), make([]byte, block.Size)
	if err := s.Sealed().ReadBlocks(present, last); err != nil {
		return err
	}
	if !block.IsZero(present[used:]) {
		clear(present[used:])
		b.Write(last, present)
	}
	return nil
}

// prepare makes the images fit a batch's layout, durably, before it is journaled.
// The caller holds s.appending and s.files.
func (s *Store) prepare(b *batch.Batch, seed Seeder) error {
	for _, volume := range b.Layout.Volumes {
		// After a split brain, the other side may have given the ID to a volume of its own.
		if where, adopted := s.current().Adopted[volume.ID]; adopted && where.Volume != volume.Name {
			return fmt.Errorf("the volume %s would overwrite the adopted %s; restore what you need, and remove the group on this site", volume.Name, where.Path)
		}
	}
	old := s.Head().Layout
	grown := b.Layout.Growth(old)
	for _, e := range grown {
		volume, _ := b.Layout.ByID(e.Start.Volume())
		before, _ := old.ByID(volume.ID)
		if err := s.growImage(b, before, volume, seed); err != nil {
			return err
		}
		if err := s.images.Sync(volume.ID); err != nil {
			return s.Fail(err)
		}
	}
	if len(grown) == 0 {
		return nil
	}
	return s.failUnlessFull(s.site.FS.SyncDir(filepath.Join(s.dir, volumesName)))
}

func (s *Store) growImage(b *batch.Batch, before, volume block.Volume, seed Seeder) error {
	if err := s.unreadable[volume.ID]; err != nil {
		return err
	}
	if seed != nil && b.Foreign && !s.images.Has(volume.ID) {
		if err := seed(volume, s.images.Path(volume.ID)); err != nil {
			return err
		}
	}
	if err := s.images.Open(volume.ID, disk.Create); err != nil {
		return err
	}
	if err := s.images.Grow(volume); err != nil || b.Foreign {
		return err
	}
	// A device, or an image that was once larger, does not read as zeroes by itself.
	start := block.RoundUp(before.Size)
	stale, err := s.images.HasDataAfter(volume.ID, start)
	if err != nil {
		return err
	}
	if stale && start < volume.Size {
		b.Zero(block.Span(volume.ID, start, volume.Size-start))
	}
	return s.images.ClearTail(before, volume.Size)
}

// needs reports whether a snapshot or the history reads a volume. The caller holds s.mu.
func (s *Store) needs(id block.VolumeID) bool {
	return slices.ContainsFunc(s.snapshots, func(snapshot *Snapshot) bool { return snapshot.has(id) && snapshot.broken == nil }) || s.pastNeeds(id)
}

// sweep lets go of the images that neither the group, nor replay, nor a snapshot
// needs. The caller holds s.files.
func (s *Store) sweep() error {
	if err := s.Err(); err != nil { // the folder may be the next opening's by now
		return err
	}
	var unused []block.VolumeID
	s.mu.Lock()
	for _, id := range s.images.IDs() {
		if _, inUse := s.queue.sealed.Layout.ByID(id); inUse || s.removed[id] > s.queue.checkpointed.serial {
			continue
		}
		if _, adopted := s.saved.Adopted[id]; adopted {
			s.withdrawFromSnapshots(id)
		}
		if !s.needs(id) {
			unused = append(unused, id)
			delete(s.removed, id)
		}
	}
	s.mu.Unlock()
	for _, id := range unused {
		if err := s.forget(id); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) forget(id block.VolumeID) error {
	if s.Adopted(id) != "" {
		if err := s.save(func(next *saved) { delete(next.Adopted, id) }); err != nil {
			return err
		}
	}
	return s.images.Remove(id)
}

// removeStrays deletes what a crash left half made or half removed.
func (s *Store) removeStrays() error {
	s.files.Take()
	defer s.files.Done()
	ids, err := s.images.Stored()
	if err != nil {
		return err
	}
	for id := range s.current().Adopted {
		ids = append(ids, id)
	}
	for _, id := range ids {
		if s.images.Has(id) || s.unreadable[id] != nil {
			continue
		}
		if err := s.forget(id); err != nil {
			return err
		}
	}
	return s.removeStraySnapshots()
}
