package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/cow"
)

// maxDrills bounds a group's writable snapshots, each of which slows the applier.
const maxDrills = 32

// Drill is a writable snapshot of one volume. It lasts until it is removed or the store
// ends, and its writes go nowhere else. It is safe for concurrent use.
type Drill struct {
	*cow.Scratch
	Name   string
	Origin block.Volume
	Point  *Snapshot

	ctx context.Context
	end context.CancelFunc
}

// Done is closed once the snapshot is gone.
func (d *Drill) Done() <-chan struct{} { return d.ctx.Done() }

// ReadAt is that of the scratch volume, but says why one that was given up fails.
func (d *Drill) ReadAt(into []byte, offset int64) error {
	err := d.Scratch.ReadAt(into, offset)
	return cmp.Or(d.Point.err(), err)
}

// AddDrills opens volumes of a point under new names, all or none. It does not take the point over.
func (s *Store) AddDrills(at *Snapshot, names []string, volumes []block.Volume) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.past.drills)+len(names) > maxDrills {
		return fmt.Errorf("a group has at most %d snapshots; remove one with lvremove", maxDrills)
	}
	for i, name := range names {
		if _, taken := s.queue.sealed.Layout.ByName(name); taken || s.findDrill(name) != nil || slices.Contains(names[:i], name) {
			return fmt.Errorf("a volume or snapshot named %s exists already", name)
		}
	}
	for i, name := range names {
		d := &Drill{Name: name, Origin: volumes[i], Point: at, Scratch: cow.NewScratch(s.site.FS, s.snapshotDir(newSnapshotName()), volumes[i], at)}
		d.ctx, d.end = context.WithCancel(s.ctx)
		s.past.drills = append(slices.Clip(s.past.drills), d)
		at.users++
	}
	return nil
}

// Drills lists the writable snapshots, oldest first. The list must not be changed.
func (s *Store) Drills() []*Drill {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.past.drills
}

// drills lists the writable snapshots of a point.
func (n *Snapshot) drills() []*Drill {
	return slices.DeleteFunc(slices.Clone(n.store.Drills()), func(d *Drill) bool { return d.Point != n })
}

// HasDrill reports whether the point's group has a writable snapshot of a name.
func (n *Snapshot) HasDrill(name string) bool { return n.store.Drill(name) != nil }

// Drill returns a writable snapshot, or nil.
func (s *Store) Drill(name string) *Drill {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.findDrill(name)
}

func (s *Store) findDrill(name string) *Drill {
	if i := slices.IndexFunc(s.past.drills, func(d *Drill) bool { return d.Name == name }); i >= 0 {
		return s.past.drills[i]
	}
	return nil
}

// RemoveDrill deletes a writable snapshot. One goroutine at a time may call it.
func (s *Store) RemoveDrill(d *Drill) error {
	s.mu.Update(func() {
		s.past.drills = slices.DeleteFunc(slices.Clone(s.past.drills), func(other *Drill) bool { return other == d })
	})
	d.end()
	defer d.Point.Close()
	return d.Discard()
}
