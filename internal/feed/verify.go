package feed

import (
	"context"
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/digest"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/wire"
)

// linkGrace is how long a command or a flush waits for a mirror that is not connected.
const linkGrace = 3 * time.Second

// verify compares the mirror with the primary at the newest published point, which
// both hold still while the stream goes on. With repair, it returns once the mirror
// has received what differs. One call at a time may run.
func (f *Feed) verify(ctx context.Context, repair bool, progress func(report.Progress)) (report.Verification, error) {
	result := report.Verification{Address: f.address, Differences: []report.Difference{}}
	s, err := f.streamingSession(ctx)
	if err != nil {
		return result, err
	}
	if s.conn.welcome.MemoryOnly {
		return result, errNoMirrors
	}
	var snapshot *store.Snapshot
	err = f.Backlog.AtLastPoint(func(last *store.Snapshot) {
		snapshot = last
		f.mu.Update(func() { s.pin = &wire.Pin{Point: last.Position.Point} })
	})
	if err != nil {
		return result, err
	}
	differing, err := s.compareAt(ctx, snapshot, progress)
	snapshot.Close()
	f.mu.Update(func() { s.pin = &wire.Pin{} })
	_ = s.sendPin() // a link that has ended holds nothing
	if err != nil {
		return result, fmt.Errorf("comparing with %s: %w", f.address, err)
	}

	describe(&result, snapshot.State, differing)
	if !differing.Empty() {
		f.cursor.NoteDamage(fmt.Sprintf("%d bytes differ from the primary; run verify --repair", result.DifferingBytes))
		if !repair {
			return result, nil
		}
		f.cursor.Repair(differing)
		if err := f.Await(ctx, result.Point); err != nil {
			return result, err
		}
		result.Repaired = true
	}
	f.cursor.NoteDamage("")
	return result, nil
}

// streamingSession waits for a catch-up to end, but not for a mirror that is away.
func (f *Feed) streamingSession(ctx context.Context) (*session, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	streaming := func() bool { return f.state == report.Streaming && f.session != nil }
	for {
		if err := f.mu.AwaitFor(ctx, linkGrace, streaming); err != nil || streaming() {
			return f.session, err
		}
		if f.state != report.CatchingUp || f.ctx.Err() != nil {
			return nil, fmt.Errorf("the mirror at %s is %s: %s", f.address, f.state, f.reason)
		}
	}
}

func (s *session) sendPin() error {
	s.ordering.Take()
	defer s.ordering.Done()
	return s.sendPinInTurn()
}

// sendPinInTurn runs before each batch is sent, so a pin is ahead of the batches after its point.
func (s *session) sendPinInTurn() error {
	s.mu.Lock()
	pin := s.pin
	s.pin = nil
	s.mu.Unlock()
	if pin == nil {
		return nil
	}
	return s.sendFailed(wire.Send(s.conn.Conn, wire.KindPin, *pin))
}

func (s *session) compareAt(ctx context.Context, snapshot *store.Snapshot, progress func(report.Progress)) (*block.Set, error) {
	if err := s.sendPin(); err != nil {
		return nil, err
	}
	// A question is about the pinned point only once the mirror has come that far.
	ctx, done := monitor.Either(ctx, s.ctx)
	defer done()
	if err := s.mu.When(ctx, func() bool { return s.sent >= snapshot.Position.Point }); err != nil {
		return nil, err
	}

	var at report.Progress
	for _, volume := range snapshot.Layout.Volumes {
		at.Total += volume.Extent().Bytes()
	}
	all := new(block.Set)
	for _, volume := range snapshot.Layout.Volumes {
		for e := volume.Extent(); !e.Empty(); {
			differing, end, err := digest.Compare(snapshot, s.ask, e, nil)
			if err == nil {
				err = context.Cause(ctx)
			}
			if err != nil {
				return nil, err
			}
			all.Merge(differing)
			all.Coarsen(8 << 20)
			at.Done += block.Extent{Start: e.Start, End: end}.Bytes()
			e.Start = end
			progress(at)
		}
	}
	return all, nil
}

func describe(result *report.Verification, state store.State, differing *block.Set) {
	result.Point, result.DifferingBytes = state.Position.Point, differing.Bytes()
	for e := range differing.All() {
		if len(result.Differences) == report.MaxDifferences {
			return
		}
		volume, _ := state.Layout.ByID(e.Start.Volume())
		result.Differences = append(result.Differences, report.Difference{Volume: volume.Name, Offset: e.Start.Offset(), Length: e.Bytes()})
	}
}
