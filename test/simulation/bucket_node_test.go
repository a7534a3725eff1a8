package simulation

import (
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"rmirror/internal/bucket"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/internal/sim"
	"rmirror/internal/site"
)

// nodeStore is a node's use of an object store. Its methods do what a node without one needs if it is nil.
type nodeStore struct {
	objects *sim.Objects
	config  bucket.Config
	open    *bucket.Bucket
	// outbid says that another site may own the group, and delete what this one reads.
	outbid atomic.Bool
	// failing says that requests meet mishaps.
	failing atomic.Bool
	// trap, unless nil, runs when a change to the bucket has taken effect, before its reply.
	trap atomic.Pointer[func(name string)]
}

const storePatience = 6 * time.Second

func (w *world) randomStoreConfig() bucket.Config {
	return bucket.Config{
		Classes: bucketpack.Classes{Cold: oneOf[objectstore.Class](w, "", "COLD", "COLD")},
		Quota:   bucketpack.Quota{Share: oneOf(w, 0, 0.06, 0.5)},
		Limits: bucket.Limits{
			CacheBytes: oneOf[int64](w, 128<<10, 512<<10, 4<<20), ChunkBytes: 8 << 10, JournalBytes: 1 << 30, PackBytes: oneOf(w, 32<<10, 128<<10),
			Interval: oneOf(w, 30*time.Millisecond, 300*time.Millisecond, 10*time.Second), Patience: storePatience,
			Idle: oneOf(w, 50*time.Millisecond, 3*time.Second),
		},
	}
}

// openSite opens a node's site, in its object store if it has one.
func (n *node) openSite(o site.Options) (s *site.Site, err error) {
	stored := n.store
	if stored == nil {
		return site.Open(o)
	}
	o.Log = slog.New(slog.NewTextHandler(storedLog{n}, nil))
	o.Bucket, err = bucket.Open(context.Background(), bucket.Options{
		Config: stored.config, Local: o.FS, Dir: o.Dir, Keys: o.Keys, Owner: n.address, Log: o.Log,
		Store: stored.objects.Client(n.killed.Load),
	})
	if err != nil {
		return nil, err
	}
	stored.open = o.Bucket
	if s, err = site.Open(o); err != nil {
		stored.close()
	}
	return s, err
}

func (s *nodeStore) close() {
	if s != nil {
		s.open.Close()
	}
}

func (s *nodeStore) heal() {
	if s != nil {
		s.trap.Store(nil)
		s.setWeather(sim.Weather{})
	}
}

func (s *nodeStore) setWeather(w sim.Weather) {
	s.failing.Store(w.Share > 0)
	s.objects.SetWeather(w)
}

// stoppedFS returns the filesystem through which a node that is down is read.
func (n *node) stoppedFS() disk.FS {
	local := n.disk.Start()
	if n.store == nil {
		return local
	}
	// It runs nothing in the background, and so need not be closed.
	fsys, _, err := bucket.Stopped(local, siteDir, func(objectstore.Location) (objectstore.Store, error) { return n.store.objects.Store, nil })
	if err != nil {
		return unreadable{local, err}
	}
	return fsys
}

// unreadable is a filesystem that a fault has kept from being opened.
type unreadable struct {
	disk.FS
	err error
}

func (u unreadable) List(string) ([]string, error) { return nil, u.err }

// storedLog excuses what a site may find once it has lost its group.
type storedLog struct{ *node }

func (l storedLog) Write(line []byte) (int, error) {
	if l.store.outbid.Load() {
		l.world.logf("%s: %s", l.address, strings.TrimSpace(string(line)))
		return len(line), nil
	}
	return l.node.Write(line)
}
