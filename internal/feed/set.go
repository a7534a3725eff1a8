package feed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"rmirror/internal/effort"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/timeline"
)

// Set is the feeds of one group. It is safe for concurrent use, but calls of Follow
// and Stop must come one at a time.
type Set struct {
	source    Source
	verifying monitor.Turn

	mu    sync.Mutex
	feeds []*Feed // replaced, never changed
}

// NewSet returns a set with no feeds.
func NewSet(source Source) *Set { return &Set{source: source, verifying: monitor.NewTurn()} }

// All returns the feeds.
func (s *Set) All() []*Feed {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.feeds
}

func (s *Set) replace(feeds []*Feed) {
	s.mu.Lock()
	old := s.feeds
	s.feeds = feeds
	s.mu.Unlock()
	for _, f := range old {
		if !slices.Contains(feeds, f) {
			f.Stop()
		}
	}
}

// Follow starts, retunes and stops feeds to match the store's configuration.
func (s *Set) Follow() {
	mirrors, old := s.source.Store.Config().Mirrors, s.All()
	var feeds []*Feed
	for _, address := range mirrors {
		if i := slices.IndexFunc(old, func(f *Feed) bool { return f.address == address }); i >= 0 {
			feeds = append(feeds, old[i])
			old[i].Retune()
		} else {
			feeds = append(feeds, start(s.source, address))
		}
	}
	s.replace(feeds)
	s.source.Backlog.KeepOnly(mirrors)
}

// Stop stops every feed, and keeps the cursors.
func (s *Set) Stop() { s.replace(nil) }

// Report describes the mirrors.
func (s *Set) Report() []report.Mirror {
	mirrors := []report.Mirror{}
	for _, f := range s.All() {
		mirrors = append(mirrors, f.Report())
	}
	return mirrors
}

// Links sums up the mirrors for the choice of effort.
func (s *Set) Links() (links effort.Links) {
	for _, f := range s.All() {
		f.mu.Lock()
		links.Add(f.state == report.Streaming, f.state == report.CatchingUp, f.link.PerSecond(), f.roundTrip)
		for m := range report.Walk(f.tree) { // a relay forwards the same bytes
			links.Add(false, false, 0, time.Duration(m.RoundTripMillis*float64(time.Millisecond)))
		}
		f.mu.Unlock()
	}
	return links
}

var errNoMirrors = errors.New("the group has no mirror with a disk; add one with vgchange --add-mirror")

func (s *Set) withDisks() []*Feed {
	return slices.DeleteFunc(slices.Clone(s.All()), func(f *Feed) bool { return f.cursor.Progress().MemoryOnly })
}

// Await returns once mirrors durably hold a point: those at the addresses, or if there
// are none, all, and all that they relay to.
func (s *Set) Await(ctx context.Context, point timeline.Point, addresses ...string) error {
	// Mirrors may come and go meanwhile, and the answer is about those that there are at the end.
	var awaited []*Feed
	for feeds := s.withDisks(); !slices.Equal(feeds, awaited); awaited, feeds = feeds, s.withDisks() {
		for _, f := range feeds {
			var err error
			if len(addresses) == 0 || slices.Contains(addresses, f.address) {
				err = f.Await(ctx, point)
			}
			if err == nil && len(addresses) == 0 {
				err = f.awaitTree(ctx, point)
			}
			if err != nil {
				tree := []report.Mirror{f.Report()}
				m, found := firstLacking(tree, point)
				if !found {
					m = tree[0]
				}
				if m.Point >= point && m.State == report.Disconnected {
					return fmt.Errorf("%w: the mirror at %s is %s, so it is not known where it stands", err, m.Address, m.Describe())
				}
				return fmt.Errorf("%w: the mirror at %s is %s, at point %d of %d", err, m.Address, m.Describe(), m.Point, point)
			}
		}
	}
	if len(awaited) == 0 {
		return errNoMirrors
	}
	return nil
}

// AwaitStreaming waits for one mirror's catch-up to end, and fails if it is away.
func (s *Set) AwaitStreaming(ctx context.Context, address string) error {
	for _, f := range s.All() {
		if f.address != address {
			continue
		}
		link, err := f.streamingSession(ctx)
		if err == nil && link.conn.welcome.MemoryOnly {
			err = fmt.Errorf("the peer at %s is memory-only, and has no volumes", address)
		}
		return err
	}
	return errNoMirrors
}

// Verify compares the newest published point with each mirror in turn, while writes go on.
func (s *Set) Verify(ctx context.Context, repair bool, progress func(report.Progress)) (results []report.Verification, err error) {
	ctx, done := monitor.Either(ctx, s.source.Store.Context())
	defer done()
	for !s.verifying.Try() {
		if err := monitor.Sleep(ctx, 100*time.Millisecond); err != nil {
			return nil, err
		}
	}
	defer s.verifying.Done()
	for _, f := range s.withDisks() {
		if result, failure := f.verify(ctx, repair, progress); failure == nil {
			results = append(results, result)
		} else if !f.cursor.Progress().MemoryOnly {
			err = errors.Join(err, failure)
		}
	}
	if len(results) == 0 && err == nil {
		err = errNoMirrors
	}
	return results, err
}
