// Package bucket keeps a site's groups in an object store.
//
//	PREFIX/keys                        the store's key, under the keys of the link
//	PREFIX/groups/HIDDEN               a group's manifest: the one object that is replaced
//	PREFIX/data/HIDDEN/SERIAL-RANDOM   its packs
//	PREFIX/leases/HIDDEN/READER-COUNT  those who read it from one manifest
//
// These rules order its steps:
//
//   - Objects are stored before the manifest that names them.
//   - A manifest replaces only the one before it, so whoever wrote that owns the group.
//   - A manifest is noted locally before the log or any object is deleted for its sake.
//   - An object is deleted only if a manifest of its serial or later does not need it. No
//     later manifest can then, so even a daemon that has lost the group does no harm.
//   - Nothing that a manifest has named is deleted while the group has a lease, unless the group is removed.
package bucket

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"rmirror/internal/bucketfs"
	"rmirror/internal/bucketkey"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/keyring"
	"rmirror/internal/monitor"
	"rmirror/internal/objectstore"
	"rmirror/internal/report"
)

// Limits bounds what a site uses for its bucket, and for how long it waits.
type Limits struct {
	// CacheBytes is for the logs and the cache of objects together, which has chunks of at least ChunkBytes.
	CacheBytes, ChunkBytes int64
	// JournalBytes is the journal of each group, which is emptied more often than a local one's.
	JournalBytes int64
	PackBytes    int
	// Interval is the longest that a change waits before it is sent.
	Interval time.Duration
	// Patience is how long a request is repeated, and Idle how long a group must go
	// unchanged before it is tidied thoroughly.
	Patience, Idle time.Duration
}

// DefaultLimits returns the limits of a daemon.
func DefaultLimits() Limits {
	return Limits{
		CacheBytes: 2 << 30, ChunkBytes: 64 << 10, JournalBytes: 96 << 20, PackBytes: 8 << 20,
		Interval: 10 * time.Second, Patience: time.Minute, Idle: 30 * time.Second,
	}
}

// maxLogBytes bounds the logs, for whose blocks there is an index in memory.
const maxLogBytes = 512 << 20

// Config is what the administrator chooses.
type Config struct {
	Location objectstore.Location
	Classes  bucketpack.Classes
	Quota    bucketpack.Quota
	Limits   Limits
}

// Options says what a bucket runs on.
type Options struct {
	Config
	Store objectstore.Store
	// Dir is the site's folder on Local.
	Local disk.FS
	Dir   string
	Keys  *keyring.Ring
	// Owner names this site to the others that share the bucket.
	Owner string
	Log   *slog.Logger
}

// Bucket is a site's use of an object store. It is safe for concurrent use.
type Bucket struct {
	Options
	key    bucketkey.Key
	cache  *bucketpack.Cache
	packs  *bucketpack.Site
	room   *bucketfs.Room
	router *router

	ctx      context.Context
	stop     context.CancelFunc
	watching sync.WaitGroup

	mu     monitor.Monitor
	groups map[string]*group
	// others has the groups that were in the bucket, and not on this site, at the last look.
	others map[string]report.Group
	// unproven says why the store has not passed its probe yet, and keysErr why the keys are not up to date in it.
	unproven, keysErr error
}

// BindingVersion is the version of the file that ties a site to its store.
const BindingVersion = 1

// binding lets a site start while its store is down, and be read while it is stopped.
type binding struct {
	Location objectstore.Location `json:"location"`
	Key      bucketkey.Key        `json:"key"`
}

func bindingFile(local disk.FS, dir string) *disk.StateFile[binding] {
	return &disk.StateFile[binding]{FS: local, Path: filepath.Join(dir, "store"), Version: BindingVersion}
}

func newBucket(o Options, key bucketkey.Key, cache *bucketpack.Cache) *Bucket {
	b := &Bucket{
		Options: o, key: key, cache: cache, packs: bucketpack.NewSite(key, o.Classes, o.Limits.PackBytes, cache),
		room: &bucketfs.Room{Bytes: logBytes(o.Limits)}, groups: map[string]*group{}, others: map[string]report.Group{},
	}
	b.router = newRouter(b)
	b.ctx, b.stop = context.WithCancel(context.Background())
	return b
}

func logBytes(l Limits) int64 { return min(l.CacheBytes/2, maxLogBytes) }

// Open checks a store, and finds the groups in it. A site that has groups there also
// starts while the store is unavailable.
func Open(ctx context.Context, o Options) (*Bucket, error) {
	known, err := boundKey(o)
	if err != nil {
		return nil, err
	}
	hasty := objectstore.NewPatient(o.Store, o.Limits.Patience/6)
	key, unproven := prove(ctx, hasty, o, known)
	switch {
	case unproven == nil:
		err = bindingFile(o.Local, o.Dir).Save(binding{o.Location, key})
	case known != nil && errors.Is(unproven, objectstore.ErrUnavailable):
		key = *known
		o.Log.Warn("the groups in the object store will lag until it answers", "error", unproven)
	default:
		err = unproven
	}
	if err != nil {
		return nil, err
	}
	cache, err := bucketpack.OpenCache(o.Local, filepath.Join(o.Dir, "store-cache"), o.Limits.CacheBytes-logBytes(o.Limits), o.Limits.ChunkBytes)
	if err != nil {
		return nil, err
	}
	b := newBucket(o, key, cache)
	if b.unproven = unproven; unproven == nil {
		if err := b.discover(ctx, hasty); err != nil && known == nil {
			b.Close()
			return nil, err
		}
	}
	b.watching.Go(b.watch)
	return b, nil
}

// boundKey returns the key of the store that the site's groups are in, or nil if none is in any.
func boundKey(o Options) (*bucketkey.Key, error) {
	bound, err := bindingFile(o.Local, o.Dir).Load()
	if disk.IsMissing(err) || errors.Is(err, disk.ErrDamaged) { // the store itself has all that it held
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	names, err := o.Local.List(filepath.Join(o.Dir, groupsName))
	if disk.IsMissing(err) {
		return nil, nil
	}
	for _, name := range names {
		if stored, err := Holds(o.Local, filepath.Join(o.Dir, groupsName, name)); stored || err != nil {
			return &bound.Key, err
		}
	}
	return nil, err
}

func prove(ctx context.Context, s objectstore.Store, o Options, known *bucketkey.Key) (bucketkey.Key, error) {
	if err := objectstore.Probe(ctx, s, o.Classes.Hot, o.Classes.Cold); err != nil {
		return bucketkey.Key{}, err
	}
	return unlock(ctx, s, o.Keys, known)
}

func unlock(ctx context.Context, s objectstore.Store, ring *keyring.Ring, known *bucketkey.Key) (bucketkey.Key, error) {
	current, retired := ring.AtRest()
	key, err := bucketkey.Unlock(ctx, s, bucketkey.Keys{Current: current, Retired: retired, Known: known})
	if errors.Is(err, bucketkey.ErrOtherStore) {
		err = fmt.Errorf("%w; check --store and AWS_ENDPOINT_URL, or use another --dir", err)
	}
	return key, err
}

// watch finishes what Open could not, follows the key file, and looks for groups now and then.
func (b *Bucket) watch() {
	const lookEvery = 10 * time.Minute
	s := objectstore.NewPatient(b.Store, b.Limits.Patience)
	for due := b.problem() != nil; ; due = true {
		changed, wait := b.Keys.Changed(), lookEvery
		if due && b.refresh(s) != nil {
			wait = b.pause()
		}
		timer := time.NewTimer(wait)
		select {
		case <-changed:
		case <-timer.C:
		case <-b.ctx.Done():
			timer.Stop()
			return
		}
	}
}

func (b *Bucket) pause() time.Duration { return b.Limits.Patience / 12 }

func (b *Bucket) refresh(s objectstore.Store) (err error) {
	if b.proven() != nil {
		_, err = prove(b.ctx, s, b.Options, &b.key)
		b.mu.Update(func() { b.unproven = err })
	} else {
		if _, err = unlock(b.ctx, s, b.Keys, &b.key); err != nil {
			err = fmt.Errorf("the present key file may not open the object store: %w", err)
		}
		b.mu.Update(func() { b.keysErr = err })
	}
	if err != nil {
		return err
	}
	return b.discover(b.ctx, s)
}

// proven returns why nothing may be written to the store yet, if so.
func (b *Bucket) proven() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.unproven
}

func (b *Bucket) problem() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return errors.Join(b.unproven, b.keysErr)
}

// FS returns the site's filesystem, in which the folders of stored groups are whole.
// One that is not mounted can only be read.
func (b *Bucket) FS() disk.FS { return b.router }

// Close ends the use of the store, once every mount is closed.
func (b *Bucket) Close() {
	b.stop()
	b.watching.Wait()
	b.router.close()
	if b.cache != nil {
		b.cache.Close()
	}
}

// Stopped returns the filesystem of a site that no daemon has open, for reading, and what closes it.
func Stopped(local disk.FS, dir string, connect func(objectstore.Location) (objectstore.Store, error)) (disk.FS, func(), error) {
	bound, err := bindingFile(local, dir).Load()
	if disk.IsMissing(err) {
		return local, func() {}, nil
	} else if err != nil {
		return nil, nil, err
	}
	s, err := connect(bound.Location)
	if err != nil {
		return nil, nil, err
	}
	b := newBucket(Options{Config: Config{Location: bound.Location, Limits: DefaultLimits()}, Store: s, Local: local, Dir: dir}, bound.Key, nil)
	return b.router, b.Close, nil
}
