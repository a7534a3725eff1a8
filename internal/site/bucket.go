package site

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"rmirror/internal/bucket"
	"rmirror/internal/monitor"
	"rmirror/internal/objectstore"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// mount is the bucket's side of an open group. It is nil for a group on the local disk.
type mount struct {
	*bucket.Mount
	stopTimer func() bool
}

// mount makes a stored group's folder writable. When ctx ends, so do the waits for the
// store: at once if the group is being removed, and otherwise after a moment to publish.
func (m *member) mount(ctx context.Context) (*mount, error) {
	s := m.site
	dir := s.folders.entry(m.name)
	stored, err := bucket.Holds(s.folders.fs, dir)
	if !stored {
		return nil, err
	}
	if s.bucket == nil {
		return nil, errNeedsStore
	}
	mounted, err := s.bucket.Mount(m.name, dir)
	if err != nil {
		return nil, err
	}
	return &mount{mounted, context.AfterFunc(ctx, func() {
		grace := s.bucket.Limits.Patience / 6
		if !errors.Is(context.Cause(ctx), store.ErrClosed) {
			grace = 0
		}
		time.AfterFunc(grace, mounted.Interrupt)
	})}, nil
}

var errNeedsStore = errors.New("its volumes are in an object store; start the daemon with --store")

// mountAndOpen opens a group wherever it is kept. Its mount must be closed after it.
func (m *member) mountAndOpen(ctx context.Context, acceptLoss bool) (*group, error) {
	mount, err := m.mount(ctx)
	if err != nil {
		return nil, err
	}
	g, err := m.openGroup(ctx, acceptLoss)
	if err != nil {
		mount.close()
		return nil, err
	}
	if g.mount = mount; mount != nil {
		mount.Follow(g.Store)
	}
	if g.primary != nil { // as a promotion ends any snapshot, whose name a new volume may take
		m.site.guests.removeOf(m.name)
	}
	return g, nil
}

// publishLast leaves the bucket with the point at which the site stops, if it can.
func (m *mount) publishLast() {
	if m != nil {
		_, _ = m.Publish(context.Background()) // the local folder keeps the rest
	}
}

func (m *mount) close() {
	if m != nil {
		m.stopTimer()
		m.Close()
	}
}

// withStored adds the bucket's side to the groups' reports, and the groups that only it has.
func (s *Site) withStored(groups []report.Group) []report.Group {
	if s.bucket == nil {
		return groups
	}
	names := make([]string, len(groups))
	for i, g := range groups {
		names[i], groups[i].Store = g.Name, s.bucket.Report(g.Name)
	}
	groups = append(groups, s.bucket.Others(names)...)
	for i, g := range groups {
		groups[i].Snapshots = slices.Concat(g.Snapshots, s.guests.describe(g.Name))
	}
	slices.SortFunc(groups, func(a, b report.Group) int { return strings.Compare(a.Name, b.Name) })
	return groups
}

// errNotHere is errNoGroup, unless the group is known to be in the bucket.
func (s *Site) errNotHere(name string) error {
	if s.bucket != nil {
		if owner := s.bucket.OwnerOf(name); owner != "" {
			return fmt.Errorf("%s is in the object store, and was last kept by the daemon %.200q; this one takes it over when its primary connects, or with promote", name, owner)
		}
	}
	return errNoGroup(name)
}

func (g *group) requireStored() error {
	switch name := g.Identity().Name; {
	case g.mount != nil:
		return nil
	case g.primary != nil:
		return fmt.Errorf("%s is on this site's own disk; run this on a mirror that has --store", name)
	default:
		return fmt.Errorf("%s is on this site's own disk; a group goes into an object store if its mirror has --store when it is first fed", name)
	}
}

// requireOwnDisk refuses to give a stored group a volume that the bucket would lack.
func (g *group) requireOwnDisk() error {
	if g.mount != nil {
		return fmt.Errorf("%s is in an object store, and so cannot adopt storage in place; create a volume, and copy to it", g.Identity().Name)
	}
	return nil
}

// WaitStored returns once the bucket alone can restore all that this site had before
// the call. It lasts through an outage of the store.
func (s *Site) WaitStored(ctx context.Context, name string) (timeline.Point, error) {
	m, err := s.find(name)
	for err == nil {
		var point timeline.Point
		if point, err = m.publish(ctx); err == nil || ctx.Err() != nil {
			return point, err
		}
		if errors.Is(err, store.ErrClosed) || errors.Is(err, objectstore.ErrUnavailable) {
			if ended := monitor.Sleep(ctx, firstReopen); ended != nil || s.ctx.Err() != nil {
				return 0, errors.Join(ended, err)
			}
			err = nil
		}
	}
	return 0, err
}

func (m *member) publish(ctx context.Context) (timeline.Point, error) {
	g, err := m.get(ctx)
	if err == nil {
		err = g.requireStored()
	}
	if err == nil {
		err = g.settle(ctx)
	}
	if err != nil {
		return 0, err
	}
	point, err := g.mount.Publish(ctx)
	if err == nil && point == 0 {
		err = store.ErrNoPoint
	}
	return point, err
}

// CollectGarbage brings a stored group's tiers and garbage to their limits now.
func (s *Site) CollectGarbage(ctx context.Context, name string) (*report.Store, error) {
	m, err := s.find(name)
	if err != nil {
		return nil, err
	}
	if _, err := m.publish(ctx); err != nil && !errors.Is(err, store.ErrNoPoint) {
		return nil, err
	}
	g, err := m.get(ctx)
	if err == nil {
		err = g.mount.Collect(ctx)
	}
	return s.bucket.Report(name), err
}

// Scrub reads a group back from the bucket, whichever site keeps it.
func (s *Site) Scrub(ctx context.Context, name string, progress func(report.Progress)) (report.Scrub, error) {
	if s.bucket == nil {
		return report.Scrub{}, errors.New("this daemon has no --store; verify, on the primary, checks a mirror on a local disk")
	}
	return s.bucket.Scrub(ctx, name, progress)
}
