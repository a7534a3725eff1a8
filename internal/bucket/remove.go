package bucket

import (
	"context"
	"errors"

	"rmirror/internal/disk"
	"rmirror/internal/timeline"
)

// Erase deletes from the bucket a group that is not mounted, unless another site has
// taken it over. A small manifest stays, so that the serials of the name go on rising.
// If it is cut short, the folder does not mount again, and it can be repeated.
func (b *Bucket) Erase(ctx context.Context, name, dir string) error {
	if err := b.proven(); err != nil {
		return err
	}
	g, file := b.group(name), ledgerFile(b.Local, dir)
	l, err := file.Load()
	if err != nil || l.LostTo != "" {
		return err
	}
	found, tag, err := g.readManifest(ctx)
	if err != nil {
		return err
	}
	switch standing := l.judge(found); {
	case standing == foreign, standing == stale && found.Serial != 0 && found.Owner != b.Owner:
		return nil
	case standing == stale && found.Serial != 0: // it may be that of a machine which has this one's name
		return g.errStale(found, l.Manifest)
	}
	grave := manifest{Group: name, Serial: max(found.Serial, l.Manifest.Serial) + 1, Writer: timeline.NewID(), Owner: b.Owner}
	// The ledger names the manifest first, so that a repeat knows it for this site's own.
	l.Erasing, l.Writers = true, append(l.Writers, grave.Writer)
	if found.Serial > l.Manifest.Serial {
		l.Manifest = found
	}
	if err := file.Save(l); err != nil && !disk.IsFull(err) {
		return err
	}
	if _, err := g.writeManifest(ctx, grave, tag); err != nil {
		return err
	}
	ids, err := g.unneeded(ctx, grave.Serial, nil)
	if err != nil {
		return err
	}
	return g.delete(ctx, ids)
}

var errErasing = errors.New("its removal from the object store was cut short; run vgremove again")

// Forget frees what the site holds for a group whose folder is gone.
func (b *Bucket) Forget(name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if g := b.groups[name]; g != nil {
		g.share.Set(0)
	}
	delete(b.groups, name)
	delete(b.others, b.manifestName(name))
}
