package store

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/cow"
	"rmirror/internal/timeline"
)

// ErrNoPoint means that a mirror's first copy is not whole yet.
var ErrNoPoint = errors.New("this site has no point yet, as its first copy is not whole")

// Snapshot reads one point while the group moves on.
type Snapshot struct {
	kept
	store  *Store
	serial serial // the last batch that it sees
	layer  *cow.Layer

	// Guarded by the store's mu.
	users  int
	broken error
}

func (s *Store) snapshotDir(name string) string { return filepath.Join(s.dir, snapshotsName, name) }

func newSnapshotName() string { return fmt.Sprintf("%016x", uint64(timeline.NewID())) }

// Snapshot opens the newest released point. In a catch-up, that is the point before it.
// Unless only is nil, the snapshot takes it over and must be asked for no other block.
func (s *Store) Snapshot(only *block.Set) (*Snapshot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	released := s.queue.released
	switch {
	case released.Position.Point == 0:
		return nil, ErrNoPoint
	case released.Position.CatchingUp():
		return s.useKept(func(k kept) bool { return k.Reason == heldPoint })
	}
	snapshot := &Snapshot{kept: kept{newSnapshotName(), temporary, released.State}, store: s, serial: released.serial, users: 1}
	snapshot.layer = cow.New(s.site.FS, s.snapshotDir(snapshot.Folder), released.Layout, s.images, only)
	s.snapshots = append(s.snapshots, snapshot)
	return snapshot, nil
}

// Close ends one use of the snapshot.
func (n *Snapshot) Close() {
	s := n.store
	s.mu.Lock()
	n.users--
	last := n.users == 0
	if last {
		s.snapshots = slices.DeleteFunc(s.snapshots, func(other *Snapshot) bool { return other == n })
	}
	s.mu.Unlock()
	if last && s.Err() == nil {
		_ = n.layer.Discard() // what is left goes when the group is next opened
	}
}

func (n *Snapshot) has(id block.VolumeID) bool {
	_, found := n.Layout.ByID(id)
	return found
}

func (n *Snapshot) err() error {
	n.store.mu.Lock()
	defer n.store.mu.Unlock()
	return n.broken
}

// ReadBlocks implements block.Reader.
func (n *Snapshot) ReadBlocks(into []byte, start block.Address) error {
	err := n.store.view(n.serial, n.layer).ReadBlocks(into, start)
	return cmp.Or(n.err(), n.store.unreadable[start.Volume()], err) // checked last: it breaks before a block is lost
}

// FirstData implements block.View.
func (n *Snapshot) FirstData(e block.Extent) (block.Address, error) {
	first, err := n.store.view(n.serial, n.layer).FirstData(e)
	return first, cmp.Or(n.err(), n.store.unreadable[e.Start.Volume()], err)
}

// preserve copies aside what the batches are about to overwrite.
func (n *Snapshot) preserve(batches ...*Sealed) error {
	for _, b := range batches {
		if err := n.layer.Preserve(slices.Concat(b.Zeroed, b.Written)); err != nil {
			return err
		}
	}
	return n.layer.Commit()
}

// abandon gives up a temporary snapshot, and frees its space.
func (n *Snapshot) abandon(cause error) {
	n.store.mu.Update(func() { n.broken = fmt.Errorf("point %d could not be held still: %w", n.Position.Point, cause) })
	_ = n.layer.Discard()
}

// breakSnapshotsOf stops temporary snapshots from reading storage that goes back
// to its owner. The caller holds s.mu.
func (s *Store) breakSnapshotsOf(id block.VolumeID) {
	for _, snapshot := range s.snapshots {
		if snapshot.Reason == temporary && snapshot.has(id) {
			snapshot.broken = ErrNoVolume
		}
	}
}
