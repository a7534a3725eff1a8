package feed

import (
	"time"

	"rmirror/internal/monitor"
	"rmirror/internal/settings"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// Presence says whether a flush should wait for a mirror.
type Presence int

// A mirror is expected while its first link is being opened. It is in step from when
// it streams close behind, until its link ends or it stops answering.
const (
	Absent Presence = iota
	Expected
	InStep
)

// Standing is what flushes can expect of a mirror.
type Standing struct {
	Presence   Presence
	MemoryOnly bool
	// Held is the newest point in the mirror's memory, and Durable on its disk.
	Held, Durable timeline.Point
}

const (
	// closeBehind is the lag, beside two round trips, at which a mirror gets in step.
	closeBehind = time.Second
	// answerLimit is how long a mirror that is in step may leave its batches unanswered.
	answerLimit = 10 * time.Second

	// A peer hears what is stable after stableBytes, and once the stream pauses.
	stableBytes                = 2 << 20
	firstStable, longestStable = 50 * time.Millisecond, time.Second
)

// stand changes the standing. The caller holds mu, as for expect.
func (f *Feed) stand(next Standing) {
	if next != f.standing {
		f.standing = next
		f.Primary.Stands(f.address, next)
	}
}

// expect gives a link a moment to open, before flushes go on without it.
func (f *Feed) expect() {
	f.stand(Standing{Presence: Expected, MemoryOnly: f.standing.MemoryOnly})
	time.AfterFunc(linkGrace, func() {
		f.mu.Update(func() {
			if f.standing.Presence == Expected {
				f.stand(Standing{MemoryOnly: f.standing.MemoryOnly})
			}
		})
	})
}

// revise changes the standing, unless the link has ended.
func (s *session) revise(change func(*Standing)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if next := s.standing; s.ctx.Err() == nil {
		change(&next)
		s.stand(next)
	}
}

// reached notes that the mirror holds a point as well as it can.
func (s *session) reached(point timeline.Point) {
	s.mu.Lock()
	inStep := s.standing.Presence == InStep
	s.mu.Unlock()
	inStep = inStep || s.Flow().Lag() <= closeBehind+2*s.conn.roundTrip
	s.revise(func(n *Standing) {
		if n.MemoryOnly, n.Held = s.conn.welcome.MemoryOnly, max(n.Held, point); !n.MemoryOnly {
			n.Durable = point
		}
		if n.Presence = Absent; inStep {
			n.Presence = InStep
		}
	})
}

func (s *session) held(body []byte) error {
	point, err := wire.ParseHeld(body)
	if err == nil {
		s.revise(func(n *Standing) { n.Held = max(n.Held, point) })
	}
	return err
}

// isPeer reports whether the mirror holds the newest batches in memory.
func (s *session) isPeer() bool { return s.ack != settings.AckLocal || s.conn.welcome.MemoryOnly }

// watchPeer stops flushes from waiting for a peer that does not answer. It never sends,
// as that may block.
func (s *session) watchPeer() error {
	for {
		if err := s.mu.When(s.ctx, func() bool { return len(s.flights) > 0 }); err != nil {
			return err
		}
		if err := monitor.Sleep(s.ctx, answerLimit/10); err != nil {
			return err
		}
		s.mu.Lock()
		silent := len(s.flights) > 0 && time.Since(s.busySince) > answerLimit
		s.mu.Unlock()
		if silent {
			s.revise(func(n *Standing) { n.Presence = Absent })
		}
	}
}

// relievePeer tells a peer which batches it may let go of. It sleeps while nothing is written.
func (s *session) relievePeer() error {
	for pause := firstStable; ; {
		if err := s.mu.When(s.ctx, func() bool { return s.sent > s.told.Everywhere }); err != nil {
			return err
		}
		if err := monitor.Sleep(s.ctx, pause); err != nil {
			return err
		}
		s.ordering.Take()
		news, err := s.tellStable()
		if s.ordering.Done(); err != nil {
			return err
		}
		if pause = min(2*pause, longestStable); news {
			pause = firstStable
		}
	}
}

// tellStable sends what is stable, if that is news. The caller holds s.ordering.
func (s *session) tellStable() (news bool, err error) {
	synced := s.Store.Durable().Position.Point
	stable := wire.Stable{Synced: synced, Everywhere: min(synced, s.Backlog.Everywhere())}
	s.mu.Lock()
	news = stable != s.told
	s.told, s.untoldBytes = stable, 0
	s.mu.Unlock()
	if !news {
		return false, nil
	}
	return true, s.sendFailed(wire.Send(s.conn.Conn, wire.KindStable, stable))
}
