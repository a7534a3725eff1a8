// Package volume runs a group on its primary. Applications write to its volumes in
// one order; each write goes through the journal into the local queue, which updates
// the images, and the remote queue, which feeds the mirrors.
//
// The daemon is its one caller. Its arguments are internal types, so other programs
// cannot open a group.
package volume

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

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
	source  feed.Source
	encoder *encoder
	gate    *gate
	workers sync.WaitGroup

	written   atomic.Int64
	flushes   meter.Timer
	verifying monitor.Turn
	log       *slog.Logger

	mu      sync.Mutex
	feeds   []*feed.Feed // replaced, never changed
	volumes map[block.VolumeID]*Volume
}

// Open starts a primary on a store that is not started. On failure, the store has ended.
func Open(st *store.Store, links *feed.Site, spools *backlog.Site, coders *effort.Site, log *slog.Logger) (*Group, error) {
	queue, err := backlog.Open(spools, st, log)
	if err != nil {
		return nil, st.Fail(err)
	}
	g := &Group{store: st, backlog: queue, log: log, verifying: monitor.NewTurn(), volumes: map[block.VolumeID]*Volume{}}
	g.encoder, g.gate = newEncoder(g, coders, links.Threads), newGate(g)
	g.source = feed.Source{Site: links, Store: st, Backlog: queue, Primary: primary{g.encoder}, Log: log}

	g.workers.Go(func() { _ = st.Fail(g.encoder.run()) })
	if err = st.Start(queue.Secure); err == nil {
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
	return g, nil
}

// Close waits for the group to stop, once its store has ended.
func (g *Group) Close() {
	for _, f := range g.mirrors() {
		f.Stop()
	}
	g.workers.Wait()
	g.backlog.Close()
}

func (g *Group) mirrors() []*feed.Feed {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.feeds
}

// Reconfigure follows a change of the store's settings, mirrors or volumes.
func (g *Group) Reconfigure() {
	config, old := g.store.Config(), g.mirrors()
	var feeds []*feed.Feed
	for _, address := range config.Mirrors {
		if i := slices.IndexFunc(old, func(f *feed.Feed) bool { return f.Address() == address }); i >= 0 {
			feeds = append(feeds, old[i])
			old[i].Retune()
		} else {
			feeds = append(feeds, feed.Start(g.source, address))
		}
	}
	g.mu.Lock()
	g.feeds = feeds
	for id, volume := range g.volumes {
		if _, exists := g.store.Head().Layout.ByID(id); !exists {
			volume.end()
			delete(g.volumes, id)
		}
	}
	g.mu.Unlock()
	for _, f := range old {
		if !slices.Contains(feeds, f) {
			f.Stop()
			g.backlog.Forget(f.Address())
		}
	}
	g.encoder.retune(config.Settings)
	g.gate.retune(config.Settings)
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

var errNoMirrors = errors.New("the group has no mirror; add one with vgchange --add-mirror")

// Wait returns once mirrors durably hold every write that has returned: those at the
// addresses, or if there are none, all.
func (g *Group) Wait(ctx context.Context, addresses ...string) (timeline.Point, error) {
	ctx, done := monitor.Either(ctx, g.store.Context())
	defer done()
	point, err := g.Settle(ctx)
	if err != nil {
		return 0, err
	}
	// Mirrors may come and go meanwhile, and the answer is about those that there are at the end.
	var awaited []*feed.Feed
	for feeds := g.mirrors(); !slices.Equal(feeds, awaited); awaited, feeds = feeds, g.mirrors() {
		for _, f := range feeds {
			if len(addresses) > 0 && !slices.Contains(addresses, f.Address()) {
				continue
			}
			if err := f.Await(ctx, point); err != nil {
				m := f.Report()
				return 0, fmt.Errorf("%w: the mirror at %s is %s, at point %d of %d", err, m.Address, m.Describe(), m.Point, point)
			}
		}
	}
	if len(awaited) == 0 {
		return 0, errNoMirrors
	}
	return point, nil
}

// AwaitStreaming waits for one mirror's catch-up to end, and fails if it is away.
func (g *Group) AwaitStreaming(ctx context.Context, address string) error {
	for _, f := range g.mirrors() {
		if f.Address() == address {
			return f.AwaitStreaming(ctx)
		}
	}
	return errNoMirrors
}

// Verify compares the group with each mirror in turn, while writes go on.
func (g *Group) Verify(ctx context.Context, repair bool, progress func(report.Progress)) (results []report.Verification, err error) {
	ctx, done := monitor.Either(ctx, g.store.Context())
	defer done()
	if len(g.mirrors()) == 0 {
		return nil, errNoMirrors
	}
	for !g.verifying.Try() {
		if err := monitor.Sleep(ctx, 100*time.Millisecond); err != nil {
			return nil, err
		}
	}
	defer g.verifying.Done()
	if _, err := g.Settle(ctx); err != nil {
		return nil, err
	}
	for _, f := range g.mirrors() {
		if result, failure := f.Verify(ctx, repair, progress); failure != nil {
			err = errors.Join(err, failure)
		} else {
			results = append(results, result)
		}
	}
	return results, err
}

// Report adds what only a primary knows.
func (g *Group) Report(into *report.Group) {
	into.WrittenBytes = g.written.Load()
	into.FlushTime, into.EncodeTime = g.flushes.Read(), g.encoder.timer.Read()
	g.encoder.report(into)
	for _, f := range g.mirrors() {
		into.Mirrors = append(into.Mirrors, f.Report())
	}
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
type primary struct{ *encoder }

func (p primary) Superseded(term timeline.Term, successor timeline.Position) {
	if err := p.group.Fence(term, successor); err != nil {
		p.group.log.Error("fencing failed, and is tried again", "error", err)
	}
}
