package bucket

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// maxGroups bounds the groups under one prefix, of all the sites that share it.
const maxGroups = 1 << 16

// discover reads the manifests of the groups that this site does not have.
func (b *Bucket) discover(ctx context.Context, s objectstore.Store) error {
	b.mu.Lock()
	own := map[string]bool{}
	for name := range b.groups {
		own[b.manifestName(name)] = true
	}
	b.mu.Unlock()

	var mu sync.Mutex
	others, count := map[string]report.Group{}, 0
	reading, within := errgroup.WithContext(ctx)
	reading.SetLimit(parallelRequests)
	for name, err := range objectstore.All(within, s, groupsName+"/") {
		if count++; err == nil && count > maxGroups {
			err = fmt.Errorf("%s holds over %d groups; give some daemons another prefix", s.URL(""), maxGroups)
		}
		if err != nil {
			return errors.Join(reading.Wait(), err)
		}
		if own[name] {
			continue
		}
		reading.Go(func() error {
			m, _, err := b.readManifest(within, s, name)
			mu.Lock()
			defer mu.Unlock()
			if errors.Is(err, disk.ErrDamaged) { // so its group's name is not known
				others[name] = report.Group{Name: path.Base(name), Role: store.Mirror, Problem: err.Error(), Volumes: []report.Volume{}, Mirrors: []report.Mirror{}}
				return nil
			}
			if err == nil && m.Cut != nil {
				others[name] = b.describeOther(m)
			}
			return err
		})
	}
	err := reading.Wait()
	if err == nil {
		b.mu.Update(func() { b.others = others })
	}
	return err
}

func (b *Bucket) describeOther(m manifest) report.Group {
	state := m.Cut.State
	r := report.Group{
		Name: m.Group, Role: store.Mirror, Settings: state.Config.Settings, Store: b.describe(m),
		CatchingUp: state.Checkpoint.Position.CatchingUp(), Volumes: []report.Volume{}, Mirrors: []report.Mirror{},
	}
	r.Point, r.PointTime, r.Store.Owner = r.Store.Point, r.Store.PointTime, m.Owner
	for _, v := range state.Checkpoint.Layout.Volumes {
		r.Volumes = append(r.Volumes, report.Volume{Name: v.Name, SizeBytes: v.Size})
	}
	return r
}

// Others describes the groups that were in the bucket at the last look, but for some.
func (b *Bucket) Others(except []string) []report.Group {
	b.mu.Lock()
	others := maps.Clone(b.others)
	b.mu.Unlock()
	for _, name := range except {
		delete(others, b.manifestName(name))
	}
	groups := slices.SortedFunc(maps.Values(others), func(a, b report.Group) int { return strings.Compare(a.Name, b.Name) })
	for i := range groups {
		groups[i].Volumes = slices.Clone(groups[i].Volumes)
	}
	return groups
}

// OwnerOf names the site that last wrote one of the others, or returns "".
func (b *Bucket) OwnerOf(name string) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	if other := b.others[b.manifestName(name)]; other.Store != nil {
		return other.Store.Owner
	}
	return ""
}

// Found is what the bucket had under a group's name at one moment.
type Found struct {
	group    *group
	manifest manifest
	tag      objectstore.Tag
}

// Find looks a group up in the bucket.
func (b *Bucket) Find(ctx context.Context, name string) (f Found, err error) {
	if err := b.proven(); err != nil {
		return f, err
	}
	f.group = b.newGroup(name)
	if f.manifest, f.tag, err = f.group.readManifest(ctx); err != nil {
		return f, err
	}
	b.mu.Update(func() {
		if delete(b.others, b.manifestName(name)); f.Exists() {
			b.others[b.manifestName(name)] = b.describeOther(f.manifest)
		}
	})
	return f, nil
}

// Exists reports whether there was a group.
func (f Found) Exists() bool { return f.manifest.Cut != nil }

// Owner names the site that last wrote it.
func (f Found) Owner() string { return f.manifest.Owner }

// successor returns the manifest with which a new folder begins: the point, and no more.
func (f Found) successor() manifest {
	m := f.manifest
	next := manifest{Group: f.group.name, Serial: m.Serial + 1, Writer: timeline.NewID(), Owner: f.group.bucket.Owner}
	if f.Exists() {
		next.Cut, next.Point = m.Cut, m.Point
	}
	return next
}

func (f Found) fill(dir string, m manifest, limits store.Limits) error {
	b := f.group.bucket
	if err := disk.MakeDir(b.Local, filepath.Join(dir, pendingName)); err != nil {
		return err
	}
	if err := ledgerFile(b.Local, dir).Save(ledger{Manifest: m}); err != nil || !f.Exists() {
		return err
	}
	return m.Cut.Revive(b.Local, dir, limits)
}

// View fills an empty folder with a group that exists. Its files can only be read, and
// new ones stay on the local disk. Without a lease, its owner may delete what it needs.
func (f Found) View(dir string, limits store.Limits) error {
	for _, e := range f.manifest.Point.Entries {
		if e.Number == 0 && path.Dir(e.Path) == "." {
			if err := f.group.bucket.Local.Mkdir(filepath.Join(dir, e.Path)); err != nil {
				return err
			}
		}
	}
	return f.fill(dir, f.successor(), limits)
}

// Claim fills an empty folder with the group, and makes this site its owner. If there
// was none, create makes it. It fails with objectstore.ErrChanged if the bucket has moved on.
func (f Found) Claim(ctx context.Context, dir string, limits store.Limits, create func(store.Limits) error) error {
	m := f.successor()
	limits.JournalBytes = min(limits.JournalBytes, f.group.bucket.Limits.JournalBytes)
	if err := f.fill(dir, m, limits); err != nil {
		return err
	}
	if !f.Exists() {
		if err := f.group.whileOpen(ctx, dir, m, func() error { return create(limits) }); err != nil {
			return err
		}
	}
	_, err := f.group.writeManifest(ctx, m, f.tag)
	return err
}

// whileOpen lets a function make a few changes to a folder that is not mounted.
func (g *group) whileOpen(ctx context.Context, dir string, m manifest, change func() error) error {
	folder, err := g.openFolder(ctx, dir, disk.ReadWrite, m, passerby{})
	if err != nil {
		return err
	}
	defer g.share.Set(0)
	defer folder.Close()
	g.bucket.router.set(dir, folder)
	defer g.bucket.router.set(dir, nil)
	if err := change(); err != nil {
		return err
	}
	return folder.Sync()
}
