package bucket

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"rmirror/internal/bucketfs"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/objectstore"
	"rmirror/internal/timeline"
)

// maxWriters bounds a ledger. A write that lands after so many restarts counts as another site's.
const maxWriters = 1024

// publisher is the goroutine of a mount that changes the bucket, and what it alone owns.
type publisher struct {
	*Mount
	id     timeline.ID
	file   *disk.StateFile[ledger]
	ledger ledger
	// tag is that of the ledger's manifest, or "" while the bucket may have another.
	tag objectstore.Tag
	// unpublished is the last upload, if its manifest has failed.
	unpublished attempt
	collector
}

// attempt is the objects of a manifest, for the layers up to one.
type attempt struct {
	layer  *bucketfs.Layer
	serial bucketpack.Serial
	bucketfs.Upload
}

func (p *publisher) run() {
	p.begin()
	for logged := ""; ; {
		err := p.round()
		if errors.Is(err, objectstore.ErrChanged) { // the next finds out by whom
			err = p.round()
		}
		if p.ctx.Err() != nil {
			return
		}
		if err == nil {
			logged = ""
			p.awaitWork()
			continue
		}
		if errors.Is(err, ErrLost) || errors.Is(err, disk.ErrSync) {
			p.end(err)
			return
		}
		if err.Error() != logged {
			logged = err.Error()
			p.bucket.Log.Warn("the object store falls behind", "group", p.name, "error", err)
		}
		p.mu.Update(func() { p.problem = err })
		p.fs.Stuck(err)
		p.freeRoom()
		_ = monitor.Sleep(p.ctx, p.bucket.pause()) // the loop sees the end
	}
}

// hasLayers reports whether the log wants storing. The caller holds mu.
func (p *publisher) hasLayers() bool { return len(p.frozen) > 0 || p.fs.Pressure() == bucketfs.Blocked }

func (p *publisher) awaitWork() {
	p.mu.Lock()
	defer p.mu.Unlock()
	_ = p.mu.AwaitFor(p.ctx, time.Until(p.nextTidy()), func() bool { return p.hasLayers() || p.wantsTidying() })
}

// round stores what is frozen, and then tidies for a step.
func (p *publisher) round() error {
	if p.tag == "" {
		if err := p.reconcile(); err != nil {
			return err
		}
	}
	if err := p.storeLayers(); err != nil {
		p.suspectOrphans()
		return err
	}
	p.mu.Update(func() { p.problem = nil })
	return p.tidy()
}

// reconcile finds out which manifest the bucket has, after a start or a write in doubt.
func (p *publisher) reconcile() error {
	if err := p.bucket.proven(); err != nil {
		return err
	}
	found, tag, err := p.readManifest(p.ctx)
	if err != nil {
		return err
	}
	switch p.ledger.judge(found) {
	case stale:
		return p.errStale(found, p.ledger.Manifest)
	case foreign:
		lost := p.ledger
		lost.LostTo = cmp.Or(found.Owner, "unknown")
		_ = p.file.Save(lost) // the next mount finds out again
		return errLostTo(lost.LostTo)
	case ahead:
		p.suspectOrphans()
		return p.adopt(found, tag, p.shelf.Open(found.newest().Blocks), nil)
	case same:
	}
	p.tag = tag
	return nil
}

// due returns the layers to store: up to the cut if there is one. Without one, it
// freezes the active layer for a writer that cannot wait for a point.
func (p *publisher) due() ([]frozen, error) {
	p.freezing.Take()
	defer p.freezing.Done()
	p.mu.Lock()
	spill := len(p.frozen) == 0 && p.hasLayers()
	p.mu.Unlock()
	if spill {
		if err := p.freeze(nil, 0); err != nil {
			return nil, err
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.frozen), nil
}

func (p *publisher) storeLayers() error {
	layers, err := p.due()
	if len(layers) == 0 {
		return err
	}
	last, next := layers[len(layers)-1], p.ledger.Manifest
	upload, err := p.upload(last.layer, next.Serial+1)
	if err != nil {
		return err
	}
	tree := bucketfs.Tree{Names: last.layer.Names, Blocks: upload.Map.Root()}
	if last.cut != nil {
		next.Cut, next.Point, next.Work, next.Ahead = last.cut, tree, nil, time.Time{}
	} else if next.Work = &tree; next.Ahead.IsZero() {
		next.Ahead = p.fs.PendingSince(next.Through)
	}
	next.Through = last.layer.Through
	if err := p.publish(next, upload.Map, last.layer); err != nil {
		return err
	}
	p.unpublished = attempt{}
	p.retire(upload.Dropped)
	p.noteUpload(upload.Bytes)
	p.mu.Update(func() {
		p.frozen, p.published = slices.Delete(p.frozen, 0, len(layers)), max(p.published, last.answers)
		p.coldBytes, p.newBytes = p.coldBytes+upload.ColdBytes, p.newBytes+upload.NewBytes
	})
	return nil
}

// upload stores the layers up to one, unless their objects are there from the last attempt.
func (p *publisher) upload(last *bucketfs.Layer, serial bucketpack.Serial) (bucketfs.Upload, error) {
	if a := p.unpublished; a.layer == last && a.serial == serial {
		return a.Upload, nil
	}
	upload, err := p.fs.Upload(p.ctx, last, serial)
	if err == nil {
		p.unpublished = attempt{last, serial, upload}
	}
	return upload, err
}

// publish makes a manifest the bucket's, as the next after the ledger's. Its objects are stored.
func (p *publisher) publish(next manifest, blocks *bucketpack.Map, last *bucketfs.Layer) error {
	next.Serial, next.Writer, next.Owner = next.Serial+1, p.id, p.bucket.Owner
	tag, err := p.replace(p.ctx, next)
	if err != nil {
		return err
	}
	return p.adopt(next, tag, blocks, last)
}

// replace notes the attempt first, so that a later mount knows the manifest for this site's own.
func (p *publisher) replace(ctx context.Context, next manifest) (objectstore.Tag, error) {
	noted := p.ledger
	if !slices.Contains(noted.Writers, p.id) {
		noted.Writers = append(slices.Clone(noted.Writers[max(0, len(noted.Writers)+1-maxWriters):]), p.id)
		if err := p.file.Save(noted); err != nil {
			return "", err
		}
	}
	replaces := p.tag
	p.ledger, p.tag = noted, ""
	return p.writeManifest(ctx, next, replaces)
}

// adopt makes a manifest that is in the bucket the base of the folder.
func (p *publisher) adopt(m manifest, tag objectstore.Tag, blocks *bucketpack.Map, last *bucketfs.Layer) error {
	if err := p.file.Save(ledger{Manifest: m}); err != nil {
		return err
	}
	p.ledger, p.tag = ledger{Manifest: m}, tag
	p.fs.Advance(m.newest().Names, blocks, last)
	p.mu.Update(func() { p.manifest = m })
	return nil
}
