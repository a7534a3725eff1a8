// Package feed keeps one mirror up to date with its primary: it connects, streams
// batches or runs a catch-up, and connects again whenever the link fails.
package feed

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"rmirror/batch"
	"rmirror/internal/backlog"
	"rmirror/internal/block"
	"rmirror/internal/keyring"
	"rmirror/internal/meter"
	"rmirror/internal/monitor"
	"rmirror/internal/random"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/transport"
)

const (
	firstRetry, longestRetry = 50 * time.Millisecond, 2 * time.Second
	// measurableBytes is the least that says something about a link's speed.
	measurableBytes = 64 << 10
)

// Primary is what a feed needs of its group, beyond storage. Calls may come at once.
type Primary interface {
	// EncodeStep encodes a step of a catch-up, with no reference to the volumes.
	EncodeStep(into []byte, step *batch.Batch) ([]byte, error)
	// Sent reports the time that encrypting and sending a streamed batch took.
	Sent(took time.Duration)
	// Replied reports the mirror's time for one.
	Replied(took time.Duration)
	// Superseded reports that there is a newer primary.
	Superseded(term timeline.Term, successor timeline.Position)
	// Stands reports what flushes can expect of a mirror. It must not call the feed.
	Stands(address string, standing Standing)
}

// Source is the group that a feed sends.
type Source struct {
	Site    *Site
	Store   *store.Store
	Backlog *backlog.Backlog
	Primary Primary
	Log     *slog.Logger
}

// Feed is one mirror's feed. It is safe for concurrent use.
type Feed struct {
	Source
	address string
	cursor  *backlog.Cursor
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
	sent    atomic.Int64
	// onLink times the arrival of batches, and onMirror what the mirror then does with them.
	onLink, onMirror meter.Timer

	// mu also guards the sessions. It may be taken while the backlog's is held.
	mu        monitor.Monitor
	session   *session // nil between links
	state     report.State
	reason    string
	failure   string // why the mirror last refused, until it acknowledges a batch or lacks none
	mayLead   bool   // the mirror may be on a branch that a crash has cut off, until it streams
	standing  Standing
	tree      []report.Mirror // what the mirror relays to
	treeKnown bool
	roundTrip time.Duration
	caughtUp  int64      // bytes, in this catch-up
	drain     meter.Rate // bytes of data acknowledged, while any were in flight
	link      meter.Rate // bytes on the link, while they were arriving
}

// start starts to feed a mirror, until Stop or the end of the store.
func start(source Source, address string) *Feed {
	source.Log = source.Log.With("mirror", address)
	f := &Feed{
		Source: source, address: address, cursor: source.Backlog.Cursor(address),
		state: report.Disconnected, reason: "connecting",
		drain: meter.Rate{HalfLife: time.Second / 2}, link: meter.Rate{HalfLife: time.Second},
	}
	f.ctx, f.stop = context.WithCancelCause(source.Store.Context())
	known := f.cursor.Progress()
	if f.treeKnown = !known.Relays; known.Refusal.State != "" {
		f.state, f.reason = known.Refusal.State, known.Refusal.Reason
	}
	f.mayLead = slices.Contains(source.Store.Config().Cuts, source.Store.Head().Position.Point)
	f.mu.Update(f.expect)
	f.running.Go(f.run)
	return f
}

// Stop ends the feed, and waits for that.
func (f *Feed) Stop() {
	f.stop(errors.New("the mirror was removed"))
	f.running.Wait()
	f.mu.Update(func() { f.stand(Standing{}) })
}

func (f *Feed) run() {
	for retry := firstRetry; ; retry = min(2*retry, longestRetry) {
		before := f.cursor.Progress()
		err := f.connectAndFeed()
		if f.ctx.Err() != nil {
			return
		}
		if errors.Is(err, errReconnect) {
			continue
		}
		if f.cursor.Progress().Point != before.Point || errors.Is(err, backlog.ErrTracked) {
			retry = firstRetry
		}
		f.ended(err)
		if monitor.Sleep(f.ctx, retry/2+time.Duration(random.Uint64()%uint64(retry/2))) != nil {
			return
		}
	}
}

// ended acts on the reason for which a link ended.
func (f *Feed) ended(err error) {
	state, reason := report.Disconnected, err.Error()
	refusal, refused := errors.AsType[*wire.Refusal](err)
	known := f.cursor.Progress()
	switch {
	case errors.Is(err, backlog.ErrTracked) && known.MemoryOnly:
	case errors.Is(err, backlog.ErrTracked):
		state, reason = report.CatchingUp, ""
	case errors.Is(err, transport.ErrWrongKey), errors.Is(err, transport.ErrVersion), errors.Is(err, keyring.ErrOutOfReach):
		state = report.Failed
	case !refused && known.Refusal.State != "":
		state, reason = known.Refusal.State, known.Refusal.Reason+"; it has since gone away: "+reason
	case !refused:
	case refusal.Cause == wire.Superseded:
		state = report.Diverged
		f.Primary.Superseded(refusal.Term, refusal.Position)
	case refusal.Cause == wire.Diverged:
		state = report.Diverged
	case refusal.Cause == wire.Mismatch:
		var suspects block.Set
		suspects.Add(refusal.SuspectExtents()...)
		f.cursor.Repair(&suspects)
		f.Log.Error("blocks on the mirror are damaged, and are sent again", "reason", reason)
		f.cursor.NoteDamage(reason + "; its sources were sent again; run verify --repair to find any others")
		state, reason = report.CatchingUp, ""
	default:
		state = report.Failed
	}
	if refused && state != report.CatchingUp {
		f.cursor.NoteRefusal(backlog.Refusal{State: state, Reason: reason})
	}
	f.mu.Update(func() {
		f.stand(Standing{MemoryOnly: known.MemoryOnly})
		if f.failure = ""; state == report.Failed && refused {
			f.failure = reason
		}
	})
	f.enter(state, reason)
}

// enter changes the state, and logs the change.
func (f *Feed) enter(state report.State, reason string) {
	upToDate := f.Flow().Since.IsZero()
	f.mu.Lock()
	defer f.mu.Unlock()
	if state == report.Streaming {
		f.caughtUp, f.mayLead = 0, false
	}
	if state == report.Streaming && upToDate {
		f.failure = ""
	}
	if changed := state != f.state; reason != "" && (changed || f.reason == "connecting") {
		f.Log.Warn("mirror "+string(state), "reason", reason)
	} else if changed {
		f.Log.Info("mirror " + string(state))
	}
	f.state, f.reason = state, reason
	f.mu.Notify()
}

// Retune applies the group's present configuration to the link.
func (f *Feed) Retune() {
	f.mu.Update(func() {
		if f.session != nil {
			f.session.tune()
		}
	})
}

// Await waits until the mirror durably holds a point, or is removed. What it once
// acknowledged does not count while it is known to be broken, or may have gone on from there.
func (f *Feed) Await(ctx context.Context, point timeline.Point) error {
	defer f.mu.NotifyAtEnd(f.ctx)()
	err := f.mu.When(ctx, func() bool {
		return f.state != report.Failed && f.state != report.Diverged && !f.mayLead || f.ctx.Err() != nil
	})
	if err != nil {
		return err
	}
	return f.cursor.Await(ctx, point)
}

// AwaitSent waits, for a limited time, until a batch is sent, if it is the next to be.
func (f *Feed) AwaitSent(point timeline.Point, limit time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	_ = f.mu.AwaitFor(f.ctx, limit, func() bool { // a feed that has ended sends nothing
		return f.state != report.Streaming || f.session == nil || f.session.sent != point-1
	})
}

// Flow is how a mirror is keeping up.
type Flow struct {
	State report.State
	backlog.Progress
	// Drain is the bytes of data a second that reach the mirror, while there are any to
	// send. It is 0 until known.
	Drain float64
}

// Flow returns how the mirror is keeping up, with the writes that are not published yet.
func (f *Feed) Flow() Flow {
	waiting := f.Store.Waiting() // first, as batches move from there to the backlog
	flow := Flow{Progress: f.cursor.Progress()}
	if !flow.MemoryOnly || !flow.Tracked { // one that is away lacks nothing
		flow.Bytes, flow.Since = flow.Bytes+waiting.Bytes, cmp.Or(flow.Since, waiting.Since)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	drain := f.drain
	if s := f.session; s != nil && len(s.flights) > 0 { // a link that has slowed shows before its next ack
		drain.Add(0, time.Since(s.busySince))
	}
	flow.State, flow.Drain = f.state, drain.PerSecond()
	return flow
}

// Lag returns the age of the oldest write that the mirror lacks.
func (f Flow) Lag() time.Duration {
	if f.Since.IsZero() {
		return 0
	}
	return max(0, time.Since(f.Since))
}

// Report describes the mirror.
func (f *Feed) Report() report.Mirror {
	flow := f.Flow()
	f.mu.Lock()
	defer f.mu.Unlock()
	m := report.Mirror{
		Address: f.address, State: f.state, Reason: f.reason, Damage: flow.Damage, Point: flow.Point,
		LagSeconds: flow.Lag().Seconds(), PendingBytes: flow.Bytes, SentBytes: f.sent.Load(),
		MemoryOnly: flow.MemoryOnly, InStep: f.standing.Presence == InStep,
		RoundTripMillis: f.roundTrip.Seconds() * 1000, LinkTime: f.onLink.Read(), CommitTime: f.onMirror.Read(),
	}
	if f.failure != "" { // a new link is not yet a recovery
		m.State, m.Reason = report.Failed, f.failure
	}
	if flow.Tracked && !flow.MemoryOnly && m.State == report.Streaming { // its link is about to be opened again
		m.State = report.CatchingUp
	}
	if m.State == report.CatchingUp {
		m.CatchUp = &report.CatchUp{DoneBytes: f.caughtUp, Comparing: flow.Comparing}
		if flow.Drain > 0 && !flow.Comparing {
			m.CatchUp.SecondsLeft = float64(flow.Bytes) / flow.Drain
		}
	}
	m.Mirrors = seenThrough(m, f.tree)
	return m
}
