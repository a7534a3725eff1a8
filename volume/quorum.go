package volume

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"rmirror/internal/feed"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// quorum answers flushes as --ack says.
//
// With --ack memory a flush skips the local sync only on the word of witnesses: peers
// that the state file names, so that a start after power loss knows whom to ask. They
// change in this order: count none, sync, save the new ones, count those.
type quorum struct {
	store        *store.Store
	log          *slog.Logger
	flushedAlone atomic.Int64

	settling monitor.Turn // to change the exposure; taken before mu

	mu      monitor.Monitor
	peers   peers
	counted *store.Exposure // nil while every flush syncs
	// unsettled says that the exposure may no longer fit the peers.
	unsettled, retired bool
}

func newQuorum(st *store.Store, log *slog.Logger) *quorum {
	return &quorum{store: st, log: log, settling: monitor.NewTurn(), peers: peers{standings: map[string]feed.Standing{}}}
}

// Stands implements feed.Primary.
func (q *quorum) Stands(address string, standing feed.Standing) {
	q.mu.Update(func() {
		old := q.peers.standings[address]
		q.unsettled = q.unsettled || standing.Presence != old.Presence || standing.MemoryOnly != old.MemoryOnly
		if q.peers.standings[address] = standing; standing == (feed.Standing{}) {
			delete(q.peers.standings, address)
		}
	})
}

func (q *quorum) flush(ctx context.Context) error {
	q.mu.Lock()
	local := q.peers.Settings.Ack == settings.AckLocal
	q.mu.Unlock()
	if local {
		return q.store.Flush()
	}
	sealed, err := q.store.SealNow()
	if err != nil {
		return err
	}
	witnessed := false
	err = q.mu.When(ctx, func() bool {
		witnessed = q.counted != nil && q.peers.holding(q.counted.Witnesses, sealed.Point) >= q.counted.Quorum
		return witnessed || q.counted == nil
	})
	if err != nil || witnessed {
		return err
	}
	if err := q.store.Commit(); err != nil { // while the batch is on its way
		return err
	}
	return q.awaitPeers(ctx, sealed.Point)
}

func (q *quorum) awaitPeers(ctx context.Context, point timeline.Point) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	err := q.mu.Await(ctx, func() bool { return q.peers.enough(point) || q.peers.mayGoAlone(point) })
	if err == nil && !q.peers.enough(point) {
		q.flushedAlone.Add(1)
	}
	if err == nil {
		err = q.store.Err() // peers also vanish when the group ends
	}
	return err
}

// run keeps the exposure up to date, until the store ends.
func (q *quorum) run() {
	ctx, alone := q.store.Context(), false
	for q.mu.When(ctx, func() bool { return q.unsettled }) == nil {
		if q.settle() != nil && monitor.Sleep(ctx, time.Second) != nil {
			return
		}
		r := q.report()
		if now := r != nil && r.State != report.Met; now && !alone {
			q.log.Warn("too few peers", "flushes", r.State, "present", r.Present, "required", r.Required)
		} else if alone && !now {
			q.log.Info("flushes have their quorum again")
		}
		alone = r != nil && r.State != report.Met
	}
}

// retune follows a change of the store's configuration.
func (q *quorum) retune() { _ = q.settle() } // run tries again

func (q *quorum) retire() {
	q.mu.Update(func() { q.retired = true })
	_ = q.settle() // the next start asks the peers
}

// settle makes the saved exposure, and then the store's syncing, fit the peers.
func (q *quorum) settle() (err error) {
	q.settling.Take()
	defer q.settling.Done()
	saved := q.store.Config()
	var exposure *store.Exposure
	var joined []string
	q.mu.Update(func() {
		q.peers.Config, q.unsettled = saved, false
		if joined = q.peers.joined(); !q.retired {
			exposure = q.peers.exposure(q.store.RunID())
		}
		if !exposure.Equal(q.counted) {
			q.counted = nil
		}
	})
	if !exposure.Equal(saved.Exposure) || len(joined) > 0 {
		err = q.save(exposure, joined)
	}
	if err != nil {
		q.mu.Update(func() { q.unsettled = true })
		return err
	}

	syncing := store.Syncing{AfterRelease: exposure != nil}
	if exposure != nil && len(exposure.Witnesses) > 0 {
		syncing.Stage = saved.Settings.StageTime()
		q.mu.Update(func() { q.counted = exposure })
	}
	q.store.SetSyncing(syncing)
	return nil
}

func (q *quorum) save(exposure *store.Exposure, joined []string) error {
	if exposure == nil {
		q.store.SetSyncing(store.Syncing{})
	}
	if err := q.store.Commit(); err != nil { // all that the old witnesses have answered for
		return err
	}
	err := q.store.Configure(func(c *store.Config) {
		c.Exposure = exposure
		c.Joining = slices.DeleteFunc(slices.Clone(c.Joining), func(address string) bool { return slices.Contains(joined, address) })
	})
	if err == nil && len(joined) > 0 {
		q.mu.Update(func() { q.unsettled = true }) // they count from now on
	}
	return err
}

func (q *quorum) report() *report.Quorum {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.peers.Settings.Ack == settings.AckLocal {
		return nil
	}
	r := &report.Quorum{State: report.Met, Present: q.peers.present(), Required: q.peers.required(), FlushedAlone: q.flushedAlone.Load()}
	if r.Present < r.Required {
		if r.State = report.Alone; q.peers.Settings.WhenAlone == settings.Block {
			r.State = report.Blocked
		}
	}
	return r
}
