package bucket

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/bucketfs"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/objectstore"
	"rmirror/internal/report"
	"rmirror/internal/store"
)

// group is what a site knows of a stored group from one mount to the next.
type group struct {
	bucket *Bucket
	name   string
	store  *objectstore.Patient
	shelf  *bucketpack.Shelf
	share  *bucketfs.Share
	writes workingSet

	mu monitor.Monitor
	// manifest and folder are those of the last mount.
	manifest manifest
	folder   *bucketfs.FS
	// problem is why the last attempt to publish failed, and untidy the last to tidy.
	problem, untidy     error
	coldBytes, newBytes int64
	undeleted           int
}

func (b *Bucket) newGroup(name string) *group {
	s := objectstore.NewPatient(b.Store, b.Limits.Patience)
	return &group{bucket: b, name: name, store: s, shelf: b.packs.Shelf(s, dataName+"/"+b.key.Hide(name)+"/"), share: &bucketfs.Share{Room: b.room}}
}

// group returns a group that is, or is about to be, on this site.
func (b *Bucket) group(name string) *group {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.groups[name] == nil {
		b.groups[name] = b.newGroup(name)
	}
	return b.groups[name]
}

// Place names where the store keeps a group, in the same way for all daemons that share
// the prefix. here says that this site has the group there.
func (b *Bucket) Place(name string) (place string, here bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.key.Hide(name), b.groups[name] != nil
}

// anyGroup returns a group of this site or of another.
func (b *Bucket) anyGroup(name string) *group {
	b.mu.Lock()
	defer b.mu.Unlock()
	if g := b.groups[name]; g != nil {
		return g
	}
	return b.newGroup(name)
}

// passerby owns a folder that is not mounted. It sees each error where it happens.
type passerby struct{}

func (passerby) Pressed()     {}
func (passerby) Failed(error) {}

func (g *group) openFolder(ctx context.Context, dir string, mode disk.Mode, m manifest, owner bucketfs.Owner) (*bucketfs.FS, error) {
	return bucketfs.Open(ctx, bucketfs.Options{
		Local: g.bucket.Local, Dir: filepath.Join(dir, pendingName), Mode: mode, Share: g.share, Shelf: g.shelf,
		Base: m.newest(), Through: m.Through, Owner: owner,
		Explain: func(damage error) error { // an object may be missing because its new owner has no more use for it
			switch found, _, err := g.readManifest(ctx); {
			case ctx.Err() != nil: // as when the publisher has just found that out
				return context.Cause(ctx)
			case err != nil || found.Serial < m.Serial || found.Owner == m.Owner:
				return damage
			case mode == disk.ReadOnly:
				return fmt.Errorf("the daemon %.200q has changed the group in the object store meanwhile; use that one, or stop it", found.Owner)
			default:
				return errLostTo(found.Owner)
			}
		},
		Measured: func(path string) bool { return strings.HasPrefix(path, store.VolumesPrefix) },
		Written:  func(e block.Extent) { g.writes.add(e, time.Now()) },
	})
}

func (b *Bucket) describe(m manifest) *report.Store {
	usage := m.newest().Blocks.Usage
	r := &report.Store{
		URL: b.Store.URL(""), HotBytes: usage.Live[bucketpack.Hot], ColdBytes: usage.Live[bucketpack.Cold],
		IndexBytes: usage.Live[bucketpack.Index], GarbageBytes: usage.Garbage, Objects: usage.Objects,
	}
	if m.Cut != nil && m.Cut.State.Checkpoint.Position.Point > 0 {
		at := m.Cut.State.Checkpoint.Position
		r.Point, r.PointTime = at.Point, at.Stamp.Time()
	}
	return r
}

// Report describes a group of this site, or returns nil if it has not been mounted.
func (b *Bucket) Report(name string) *report.Store {
	b.mu.Lock()
	g := b.groups[name]
	b.mu.Unlock()
	if g == nil {
		return nil
	}
	g.mu.Lock()
	m, folder, problem, untidy := g.manifest, g.folder, g.problem, g.untidy
	r := b.describe(m)
	r.ColdWriteBytes, r.NewWriteBytes, r.UndeletedObjects = g.coldBytes, g.newBytes, g.undeleted
	g.mu.Unlock()

	var written int64
	r.WorkingSet, written = g.writes.report(time.Now())
	r.PendingBytes, r.Traffic = g.share.Own(), g.store.Traffic()
	r.HotWriteBytes = max(0, written-r.ColdWriteBytes-r.NewWriteBytes)
	since, damage := m.Ahead, error(nil)
	if folder != nil {
		if damage = folder.Map().Damage(); since.IsZero() {
			since = folder.PendingSince(m.Through)
		}
	}
	if !since.IsZero() {
		r.LagSeconds = max(0, time.Since(since).Seconds())
	}
	if err := cmp.Or(problem, g.store.Trouble(), damage, b.problem(), untidy); err != nil {
		r.Problem = err.Error()
	}
	return r
}
