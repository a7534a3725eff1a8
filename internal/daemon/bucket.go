package daemon

import (
	"context"
	"fmt"
	"os"

	"rmirror/internal/bucket"
	"rmirror/internal/control"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/internal/report"
)

// openBucket returns the site's object store, or nil, and what closes it.
func openBucket(ctx context.Context, o Options) (*bucket.Bucket, func(), error) {
	if o.Store == nil {
		return nil, func() {}, nil
	}
	client, err := objectstore.NewS3(o.Store.Location)
	if err != nil {
		return nil, nil, err
	}
	host, _ := os.Hostname() // it only names the site in messages
	b, err := bucket.Open(ctx, bucket.Options{
		Config: *o.Store, Store: client, Local: disk.OS{}, Dir: o.Dir, Keys: o.Keys, Owner: host + ":" + o.Dir, Log: o.Log,
	})
	if err != nil {
		return nil, nil, fmt.Errorf("opening the object store: %w", err)
	}
	return b, b.Close, nil
}

// whileStopped lets a function read the folder of a site that no daemon has open, with
// the groups that it keeps in an object store.
func whileStopped[T any](dir string, read func(disk.FS) (T, error)) (result T, err error) {
	fsys, done, err := bucket.Stopped(disk.OS{}, dir, func(l objectstore.Location) (objectstore.Store, error) { return objectstore.NewS3(l) })
	if err != nil {
		return result, err
	}
	defer done()
	return read(fsys)
}

func (d *daemon) collect(ctx context.Context, r control.Group, _ watcher) (*report.Store, error) {
	return d.site.CollectGarbage(ctx, r.Name)
}

func (d *daemon) scrub(ctx context.Context, r control.Group, watch watcher) (report.Scrub, error) {
	return d.site.Scrub(ctx, r.Name, watch.Progress)
}
