// Package volume runs a group on its primary. Applications write to its volumes in
// one order; each write goes through the journal into the local queue, which updates
// the images, and the remote queue, which feeds the mirrors.
//
// The daemon is its one caller. Its arguments are internal types, so other programs
// cannot open a group.
package volume

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"rmirror/internal/backlog"
	"rmirror/internal/block"
	"rmirror/internal/effort"
	"rmirror/internal/feed"
	"rmirror/internal/meter"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// Group is an open group in the primary's role. It is safe for concurrent use, but
// commands that change it must come one at a time. It ends with its store.
type Group struct {
	store   *store.Store
	backlog *backlog.Backlog
	feeds   *feed.Set
	encoder *encoder
	gate    *gate
	quorum  *quorum
	workers sync.WaitGroup

	written atomic.Int64
	flushes meter.Timer
	log     *slog.Logger

	mu      sync.Mutex
	volumes map[block.VolumeID]*Volume
}

// Site is what the primaries of one site share.
type Site struct {
	Links  *feed.Site
	Spools *backlog.Site
	Coders *effort.Site
}

// Open starts a primary on a store that is not started. On failure, the store has ended.
// It fails with ErrStageMissing if flushed writes may be lost, unless acceptLoss is set.
func Open(ctx context.Context, st *store.Store, site Site, acceptLoss bool, log *slog.Logger) (*Group, error) {
	queue, err := backlog.Open(site.Spools, st, log)
	if err != nil {
		return nil, st.Fail(err)
	}
	g := &Group{store: st, backlog: queue, log: log, quorum: newQuorum(st, log), volumes: map[block.VolumeID]*Volume{}}
	g.encoder, g.gate = newEncoder(g, site.Coders, site.Links.Threads), newGate(g)
	g.feeds = feed.NewSet(feed.Source{Site: site.Links, Store: st, Backlog: queue, Primary: primary{g.encoder, g.quorum}, Log: log})

	g.workers.Go(func() { _ = st.Fail(g.encoder.run()) })
	if err = st.Start(queue.Secure); err == nil {
		err = g.recoverStage(ctx, site.Links, acceptLoss)
	}
	if err == nil {
		st.BeginSealing()
		err = st.BeginTerm()
	}
	if err == nil {
		err = st.AwaitReleased(st.Context(), st.Head().Position.Point)
	}
	if err != nil {
		err = st.Fail(err)
		g.Close()
		return nil, err
	}
	g.Reconfigure()
	g.workers.Go(g.encoder.warmer.Run)
	g.workers.Go(g.quorum.run)
	return g, nil
}

// Retire prepares for an orderly stop, after which the next start needs no peer.
func (g *Group) Retire() { g.quorum.retire() }

// Close waits for the group to stop, once its store has ended.
func (g *Group) Close() {
	g.feeds.Stop()
	g.workers.Wait()
	g.backlog.Close()
}

// Reconfigure follows a change of the store's settings, mirrors or volumes.
func (g *Group) Reconfigure() {
	config := g.store.Config()
	g.feeds.Follow()
	g.mu.Lock()
	for id, volume := range g.volumes {
		if _, exists := g.store.Head().Layout.ByID(id); !exists {
			volume.end()
			delete(g.volumes, id)
		}
	}
	g.mu.Unlock()
	g.encoder.retune(config.Settings)
	g.gate.retune(config.Settings)
	g.quorum.retune()
}

// Settle returns a point that holds every write that has returned, once it can be sent.
func (g *Group) Settle(ctx context.Context) (timeline.Point, error) {
	ctx, done := monitor.Either(ctx, g.store.Context())
	defer done()
	sealed, err := g.store.Seal()
	if err != nil {
		return 0, err
	}
	return sealed.Point, g.store.AwaitReleased(ctx, sealed.Point)
}

// Wait returns once mirrors durably hold every write that has returned: those at the
// addresses, or if there are none, all.
func (g *Group) Wait(ctx context.Context, addresses ...string) (timeline.Point, error) {
	ctx, done := monitor.Either(ctx, g.store.Context())
	defer done()
	point, err := g.Settle(ctx)
	if err != nil {
		return 0, err
	}
	return point, g.feeds.Await(ctx, point, addresses...)
}

// Feeds returns the feeds of the group's mirrors.
func (g *Group) Feeds() *feed.Set { return g.feeds }

// Report adds what only a primary knows.
func (g *Group) Report(into *report.Group) {
	into.WrittenBytes, into.Mirrors, into.Quorum = g.written.Load(), g.feeds.Report(), g.quorum.report()
	into.FlushTime, into.EncodeTime = g.flushes.Read(), g.encoder.timer.Read()
	g.encoder.report(into)
}

// Fence stops all writes for good, as there is a newer primary.
func (g *Group) Fence(term timeline.Term, successor timeline.Position) error {
	g.log.Error("another site has been promoted; this one stops taking writes")
	g.store.Freeze()
	if _, err := g.store.Seal(); err != nil {
		return err
	}
	return g.store.Configure(func(c *store.Config) {
		c.Role, c.Term, c.Successor, c.Mirrors = store.Fenced, max(c.Term, term), &successor, nil
	})
}

// primary is the group as its feeds see it.
type primary struct {
	*encoder
	*quorum
}

func (p primary) Superseded(term timeline.Term, successor timeline.Position) {
	if err := p.group.Fence(term, successor); err != nil {
		p.group.log.Error("fencing failed, and is tried again", "error", err)
	}
}
