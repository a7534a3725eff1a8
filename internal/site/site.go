// Package site is all the groups in one state folder, in whichever roles, and the
// commands on them. It reaches the disk and the network only through its options,
// so a simulation can run it whole.
package site

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"

	"rmirror/backupd"
	"rmirror/internal/backlog"
	"rmirror/internal/bucket"
	"rmirror/internal/disk"
	"rmirror/internal/effort"
	"rmirror/internal/feed"
	"rmirror/internal/keyring"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// MaxGroups bounds the groups of a site.
const MaxGroups = 4096

// Limits bounds what a site uses.
type Limits struct {
	Store store.Limits
	// SpoolMemory bounds the encoded batches in memory, SetMemory a set of changed
	// blocks, and IndexBytes the delta index.
	SpoolMemory int64
	SetMemory   int
	IndexBytes  int
	StepBytes   int64
	// StageMemory bounds the batches that the site holds in memory as a peer.
	StageMemory int64
}

// DefaultLimits returns the limits of a daemon.
func DefaultLimits() Limits {
	return Limits{
		Store: store.DefaultLimits(), SpoolMemory: 64 << 20, SetMemory: 4 << 20, IndexBytes: 16 << 20, StepBytes: 1 << 20,
		StageMemory: 64 << 20,
	}
}

// Options says what a site runs on.
type Options struct {
	FS   disk.FS
	Dir  string
	Keys *keyring.Ring
	// Listener, unless nil, brings primaries. The site closes it.
	Listener net.Listener
	Dial     func(ctx context.Context, address string) (net.Conn, error)
	Threads  int
	// MemoryOnly makes a site that has no volumes, and holds only its primaries' newest batches.
	MemoryOnly bool
	Limits     Limits
	Log        *slog.Logger
	// Bucket, unless nil, takes the groups that the site begins to mirror.
	Bucket *bucket.Bucket
}

// Site is an open site. It is safe for concurrent use.
type Site struct {
	folders    folders
	bucket     *bucket.Bucket
	log        *slog.Logger
	stores     *store.Site
	links      *feed.Site
	spools     *backlog.Site
	coders     *effort.Site
	stages     *backupd.Stages
	memoryOnly bool
	guests     guests

	ctx     context.Context
	stop    context.CancelCauseFunc
	serving sync.WaitGroup

	changing monitor.Turn // to create or remove a group
	mu       sync.Mutex
	members  map[string]*member
}

// Open starts a site. Its groups open in the background, and calls on one wait for that.
func Open(o Options) (*Site, error) {
	if o.Bucket != nil {
		o.FS = o.Bucket.FS()
	}
	s := &Site{
		folders: folders{o.FS, o.Dir}, bucket: o.Bucket, log: o.Log,
		stores: &store.Site{FS: o.FS, Limits: o.Limits.Store},
		links:  &feed.Site{ID: timeline.NewID(), Keys: o.Keys, Dial: o.Dial, Threads: o.Threads, StepBytes: o.Limits.StepBytes},
		spools: &backlog.Site{FS: o.FS, Memory: o.Limits.SpoolMemory, SetMemory: o.Limits.SetMemory},
		coders: effort.NewSite(o.Limits.IndexBytes),
		stages: backupd.NewStages(o.Limits.StageMemory, MaxGroups), memoryOnly: o.MemoryOnly,
		changing: monitor.NewTurn(), members: map[string]*member{},
	}
	s.links.Stored = s.placeOf
	names, err := s.folders.recover()
	if err != nil {
		return nil, err
	}
	if o.MemoryOnly && len(names) > 0 {
		return nil, fmt.Errorf("%s holds the group %s, which a memory-only peer would not keep up to date; choose another --dir", o.Dir, names[0])
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	if o.Listener != nil {
		s.links.Listen = o.Listener.Addr().String()
	}
	for _, name := range names {
		s.start(name)
	}
	if o.Listener != nil {
		s.serving.Go(func() { backupd.Serve(s.ctx, o.Listener, o.Keys, o.Log, s.receive) })
	}
	return s, nil
}

// Close stops the site, and leaves its groups with little to replay.
func (s *Site) Close() {
	s.stop(store.ErrClosed)
	s.serving.Wait()
	s.changing.Take()
	defer s.changing.Done()
	for _, m := range s.all() {
		m.stopped.Wait()
	}
	s.guests.close()
}

func (s *Site) all() []*member {
	s.mu.Lock()
	defer s.mu.Unlock()
	members := make([]*member, 0, len(s.members))
	for _, name := range slices.Sorted(maps.Keys(s.members)) {
		members = append(members, s.members[name])
	}
	return members
}

func (s *Site) find(name string) (*member, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.members[name]; m != nil {
		return m, nil
	}
	if s.memoryOnly {
		return nil, errMemoryOnly
	}
	return nil, s.errNotHere(name)
}

var errMemoryOnly = errors.New("this site is a memory-only peer, and has no volumes; use a primary or a mirror")

func errNoGroup(name string) error {
	return fmt.Errorf("there is no group named %.80q on this site; vgs lists them", name)
}

// Status describes every group.
func (s *Site) Status(ctx context.Context) report.Status {
	status := report.Status{Groups: []report.Group{}, Listen: s.links.Listen}
	if s.memoryOnly {
		status.Groups = s.stages.Report()
	}
	for _, m := range s.all() {
		status.Groups = append(status.Groups, m.report(ctx))
	}
	status.Groups = s.withStored(status.Groups)
	return status
}
