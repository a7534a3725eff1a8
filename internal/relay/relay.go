// Package relay forwards a mirror's batches to mirrors of its own, as they arrived.
//
// A relay has a backlog and feeds, as a primary has, and publishes each batch once it
// is durable. While it is being caught up itself, its images are no point, so it feeds
// nobody; afterwards its mirrors are compared with it.
package relay

import (
	"bytes"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"rmirror/batch"
	"rmirror/internal/backlog"
	"rmirror/internal/effort"
	"rmirror/internal/feed"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// Relay is the forwarding half of an open group. It is safe for concurrent use, and
// ends with its store.
type Relay struct {
	store      *store.Store
	backlog    *backlog.Backlog
	feeds      *feed.Set
	threads    int
	forwarding sync.WaitGroup

	steering monitor.Turn // to start or stop feeds
	open     bool         // guarded by steering: the journal is replayed
	shape    atomic.Uint64

	mu sync.Mutex
	// arrived has the encodings of the batches that are not published yet.
	arrived map[timeline.Stamp][]byte
}

// Open starts a relay on a store that is not started. On failure, the store has ended.
func Open(st *store.Store, links *feed.Site, spools *backlog.Site, log *slog.Logger) (*Relay, error) {
	queue, err := backlog.Open(spools, st, log)
	if err != nil {
		return nil, st.Fail(err)
	}
	r := &Relay{store: st, backlog: queue, threads: links.Threads, steering: monitor.NewTurn(), arrived: map[timeline.Stamp][]byte{}}
	r.feeds = feed.NewSet(feed.Source{Site: links, Store: st, Backlog: queue, Primary: upstream{r}, Log: log})
	r.forwarding.Go(func() { _ = st.Fail(r.forward()) })
	if err := st.Start(queue.Secure); err != nil {
		err = st.Fail(err)
		r.Close()
		return nil, err
	}
	r.steer(func() { r.open = true })
	return r, nil
}

// Close waits for the relay to stop, once its store has ended.
func (r *Relay) Close() {
	r.forwarding.Wait()
	r.steer(func() { r.open = false })
	r.backlog.Close()
}

// Follow follows a change of the store's configuration.
func (r *Relay) Follow() { r.steer(func() {}) }

// steer makes a change, and then runs the feeds if there is a point to feed them from.
func (r *Relay) steer(change func()) {
	r.steering.Take()
	defer r.steering.Done()
	defer r.shape.Add(1)
	if change(); r.open && r.atPoint() {
		r.feeds.Follow()
	} else {
		r.feeds.Stop()
	}
}

func (r *Relay) atPoint() bool {
	at := r.store.LastReleased().Position
	return at.Point > 0 && !at.CatchingUp()
}

// Offer keeps the encoding of a batch that is about to be appended.
func (r *Relay) Offer(head *batch.Head, encoded []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.arrived[head.Stamp] = bytes.Clone(encoded)
}

// take returns what was offered for a batch, if anything, and drops all that is older.
func (r *Relay) take(stamp timeline.Stamp) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	encoded := r.arrived[stamp]
	maps.DeleteFunc(r.arrived, func(other timeline.Stamp, _ []byte) bool { return other <= stamp })
	return encoded
}

func (r *Relay) forward() error {
	for {
		sealed, err := r.store.NextToRelease(r.store.Context())
		if err != nil {
			return err
		}
		arrived := r.take(sealed.Stamp)
		if sealed.Step != (timeline.Step{}) {
			r.steer(func() {
				r.feeds.Stop()
				r.backlog.Restart(sealed)
			})
			if r.atPoint() { // a promotion would not replay this
				_ = r.backlog.Save() // on a full disk, the next checkpoint saves it
			}
			continue
		}
		first := sealed.Point == 1
		err = r.backlog.Publish(sealed, func(into []byte) ([]byte, error) {
			if arrived != nil {
				return arrived, nil
			}
			return r.encode(into, sealed.Batch, effort.ForReplay(r.store.Config().Settings))
		})
		if err != nil {
			return err
		}
		if first {
			r.Follow()
		}
	}
}

// encode is for what has not arrived as it is, and refers to no volume.
func (r *Relay) encode(into []byte, b *batch.Batch, chosen effort.Effort) ([]byte, error) {
	workers := r.store.Config().Settings.Pipeline.Workers(r.threads)
	return batch.Encode(into, b, batch.Options{Compression: chosen.Compression, Delta: chosen.Delta, Workers: workers})
}

// Feeds returns the feeds of the relay's mirrors.
func (r *Relay) Feeds() *feed.Set { return r.feeds }

// Shape changes whenever what Tree has said of the mirrors may have become untrue.
func (r *Relay) Shape() uint64 { return r.shape.Load() }

// Tree describes the relay's mirrors.
func (r *Relay) Tree() []report.Mirror {
	r.steering.Take()
	defer r.steering.Done()
	mirrors := r.feeds.Report()
	if len(mirrors) == 0 {
		for _, address := range r.store.Config().Mirrors {
			mirrors = append(mirrors, report.Mirror{Address: address, State: report.Disconnected, Reason: "its relay is being caught up first"})
		}
	}
	return mirrors
}

// upstream is the relay as its feeds see it. It sets no pace, answers no flush, and
// leaves it to the group's primary to learn of a successor.
type upstream struct{ *Relay }

func (u upstream) EncodeStep(into []byte, step *batch.Batch) ([]byte, error) {
	chooser := effort.NewChooser()
	return u.encode(into, step, chooser.ForCatchUp(u.store.Config().Settings, u.feeds.Links()))
}

func (upstream) Sent(time.Duration)                          {}
func (upstream) Replied(time.Duration)                       {}
func (upstream) Superseded(timeline.Term, timeline.Position) {}
func (upstream) Stands(string, feed.Standing)                {}
