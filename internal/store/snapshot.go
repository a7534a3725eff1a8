package store

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/cow"
	"rmirror/internal/history"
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
	// In a point from the history, past reads back from what the layer holds still.
	history *history.View
	past    *history.Past

	// Guarded by the store's mu.
	users    int
	broken   error
	released []block.VolumeID // its volumes that have gone back to their owners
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
	return s.newSnapshot(released.serial, released.State, only), nil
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
	if last && n.history != nil {
		n.history.Close()
	}
	if last && s.Err() == nil {
		_ = n.layer.Discard() // what is left goes when the group is next opened
	}
}

// has reports whether the snapshot may read a volume. The caller holds the store's mu.
func (n *Snapshot) has(id block.VolumeID) bool {
	_, found := n.Layout.ByID(id)
	return found && !slices.Contains(n.released, id)
}

func (n *Snapshot) err() error {
	n.store.mu.Lock()
	defer n.store.mu.Unlock()
	return n.broken
}

func (n *Snapshot) content() block.View {
	if n.past != nil {
		return n.past
	}
	return n.store.view(n.serial, n.layer)
}

// failure returns why what has been read of a volume may be wrong. It is asked after the
// read, as a snapshot breaks before a block is lost.
func (n *Snapshot) failure(id block.VolumeID, read error) error {
	n.store.mu.Lock()
	err := cmp.Or(n.broken, n.store.unreadable[id])
	if slices.Contains(n.released, id) {
		err = ErrNoVolume
	}
	n.store.mu.Unlock()
	if n.past != nil {
		err = cmp.Or(err, n.store.Err(), n.store.past.missing[id])
	}
	return cmp.Or(err, read)
}

// ReadBlocks implements block.Reader.
func (n *Snapshot) ReadBlocks(into []byte, start block.Address) error {
	return n.failure(start.Volume(), n.content().ReadBlocks(into, start))
}

// FirstData implements block.View.
func (n *Snapshot) FirstData(e block.Extent) (block.Address, error) {
	first, err := n.content().FirstData(e)
	return first, n.failure(e.Start.Volume(), err)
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
	if n.history != nil {
		n.history.Close()
	}
	for _, drill := range n.drills() {
		_ = drill.Discard()
	}
}

// takesRoom reports whether a temporary snapshot has written anything.
func (n *Snapshot) takesRoom() bool {
	return !n.layer.Changed().Empty() || slices.ContainsFunc(n.drills(), (*Drill).Written)
}

// withdrawFromSnapshots stops temporary snapshots from reading storage that goes back
// to its owner. The caller holds s.mu.
func (s *Store) withdrawFromSnapshots(id block.VolumeID) {
	for _, snapshot := range s.snapshots {
		if snapshot.Reason == temporary && snapshot.has(id) {
			snapshot.released = append(snapshot.released, id)
		}
	}
}
