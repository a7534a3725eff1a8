package feed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"rmirror/internal/backlog"
	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/digest"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// session is a feed's time on one link. Of its goroutines one sends batches, one passes
// on a changed briefing, one receives, and two look after a peer. The first error ends them all.
// Feed.mu guards its fields.
type session struct {
	*Feed
	conn link
	ack  settings.Ack
	ctx  context.Context
	end  context.CancelCauseFunc

	// ordering is held to send a batch or a pin.
	ordering monitor.Turn
	pin      *wire.Pin // not sent yet
	// asking is held from a question to its answer.
	asking monitor.Turn
	answer *digest.Answer

	briefing    wire.Briefing
	told        wire.Stable
	untoldBytes int64 // sent since
	sent        timeline.Point
	flights     []flight
	busySince   time.Time // the later of the last ack and the start of the oldest flight
}

// flight is a batch that is sent and not acknowledged: a point of the stream, or a step.
type flight struct {
	point   timeline.Point
	step    timeline.Step
	covered []block.Extent
	// dataBytes is what it takes off the backlog, and linkBytes its encoded size.
	dataBytes, linkBytes int64
}

// maxFlights bounds the batches that wait for an ack. TCP bounds their bytes.
const maxFlights = 4096

// errReconnect ends a link that has not failed.
var errReconnect = errors.New("the link is opened again")

// connect opens a link. All that has left this site is then durable here, so the mirror
// is at or before the hello's position, and what it held in memory no longer matters.
func (f *Feed) connect() (conn link, hello wire.Hello, err error) {
	if conn, err = f.Site.open(f.ctx, f.Store.Identity().Name, f.address, &f.sent); err != nil {
		return conn, hello, err
	}
	f.cursor.Join()
	at, err := f.Store.CommitReleased()
	if err != nil {
		conn.Close()
		return conn, hello, err
	}
	config := f.Store.Config()
	hello = wire.Hello{
		Intent: wire.Feed, Group: f.Store.Identity(), Address: f.address, Run: f.Store.RunID(),
		Position: at, Briefing: wire.BriefingFor(f.address, config),
	}
	if config.Role == store.Primary {
		hello.Formerly = config.Address
	}
	if err = f.Site.greet(f.ctx, &conn, hello); err == nil && f.cursor.SetMemoryOnly(conn.welcome.MemoryOnly) {
		conn.Close()
		err = errReconnect
	}
	return conn, hello, err
}

func (f *Feed) connectAndFeed() error {
	defer f.cursor.Leave()
	conn, hello, err := f.connect()
	if err != nil {
		return err
	}
	f.cursor.NoteRefusal(backlog.Refusal{})
	f.noteTree(conn.welcome.Tree)
	s := &session{Feed: f, conn: conn, ack: hello.Ack(), ordering: monitor.NewTurn(), asking: monitor.NewTurn()}
	s.ctx, s.end = context.WithCancelCause(f.ctx)
	f.mu.Update(func() {
		f.session, f.roundTrip = s, conn.roundTrip
		s.tune()
	})
	defer f.mu.Update(func() { f.session = nil })

	var workers sync.WaitGroup
	workers.Go(func() { s.end(s.receive()) })
	workers.Go(func() { s.end(s.passOnBriefing(hello.Briefing)) })
	workers.Go(func() { s.end(s.feed()) })
	if s.isPeer() {
		workers.Go(func() { s.end(s.watchPeer()) })
		workers.Go(func() { s.end(s.relievePeer()) })
	}
	<-s.ctx.Done()
	conn.Close()
	workers.Wait()
	return context.Cause(s.ctx)
}

// sendFailed waits for the receiver to say why the link broke, as the mirror may have.
func (s *session) sendFailed(err error) error {
	if err != nil {
		if cause := monitor.Sleep(s.ctx, time.Second); cause != nil {
			return cause
		}
	}
	return err
}

// tune applies the group's configuration to the link. The caller holds mu.
func (s *session) tune() {
	s.briefing = wire.BriefingFor(s.address, s.Store.Config())
	s.conn.Tune(s.briefing.Settings.Pipeline.Workers(s.Site.Threads), s.briefing.Settings.BandwidthLimit)
	if s.briefing.Ack() != s.ack && s.ctx.Err() == nil { // the two ends must never differ on what an answer means
		s.end(errReconnect)
		s.expect()
	}
}

func (s *session) passOnBriefing(known wire.Briefing) error {
	for {
		s.mu.Lock()
		err := s.mu.Await(s.ctx, func() bool { return !s.briefing.Equal(known) })
		known = s.briefing
		s.mu.Unlock()
		if err == nil {
			err = s.sendFailed(wire.Send(s.conn.Conn, wire.KindBriefing, known))
		}
		if err != nil {
			return err
		}
	}
}

// catchUpIfBehind brings a mirror with volumes to a point that the spool reaches.
func (s *session) catchUpIfBehind() error {
	mirror := s.conn.welcome
	if mirror.MemoryOnly {
		return nil
	}
	step, behind := s.cursor.Resume(mirror.Position, mirror.Surrendered)
	if !behind {
		return nil
	}
	s.revise(func(n *Standing) { *n = Standing{} })
	s.enter(report.CatchingUp, "")
	return (&catchUp{session: s, step: step, layout: mirror.Layout}).run()
}

// feed streams batches, after a catch-up if need be.
func (s *session) feed() error {
	if err := s.catchUpIfBehind(); err != nil {
		return err
	}
	point := s.cursor.Progress().Point
	s.mu.Update(func() { s.sent = point })
	s.reached(point)
	s.enter(report.Streaming, "")
	for {
		encoded, err := s.cursor.Next(s.ctx, point)
		if err != nil {
			return err
		}
		point++
		start := time.Now()
		err = s.send(flight{point: point, dataBytes: encoded.Written}, encoded.Bytes)
		if encoded.Release(); err != nil {
			return err
		}
		s.Primary.Sent(time.Since(start))
		s.mu.Update(func() { s.sent = point })
	}
}

func (s *session) send(f flight, encoded []byte) error {
	s.ordering.Take()
	defer s.ordering.Done()
	if err := s.sendPinInTurn(); err != nil {
		return err
	}
	s.mu.Lock()
	err := s.mu.Await(s.ctx, func() bool { return len(s.flights) < maxFlights })
	if len(s.flights) == 0 {
		s.busySince = time.Now()
	}
	f.linkBytes = int64(len(encoded))
	s.flights, s.untoldBytes = append(s.flights, f), s.untoldBytes+f.linkBytes
	tell := s.untoldBytes >= stableBytes && s.isPeer()
	s.mu.Notify()
	s.mu.Unlock()
	if err == nil && tell {
		_, err = s.tellStable()
	}
	if err != nil {
		return err
	}
	return s.sendFailed(s.conn.Send(wire.KindBatch, encoded))
}

func (s *session) receive() error {
	for {
		message, err := s.conn.Receive(wire.MaxControl, nil)
		if err != nil {
			return err
		}
		switch message.Kind {
		case wire.KindAck:
			err = s.acked(message.Body)
		case wire.KindHeld:
			err = s.held(message.Body)
		case wire.KindTree:
			var tree wire.Tree
			tree, err = wire.Parse[wire.Tree](message.Body)
			if err = cmp.Or(err, tree.Check()); err == nil {
				s.noteTree(tree)
			}
		case wire.KindAnswer:
			r := codec.NewReader(message.Body)
			answer := digest.ReadAnswer(r)
			if err = r.Finish(); err == nil {
				s.mu.Update(func() { s.answer = &answer })
			}
		default:
			err = wire.Unexpected(message)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) acked(body []byte) error {
	ack, err := wire.ParseAck(body)
	if err != nil {
		return err
	}
	s.mu.Lock()
	flights := s.flights
	s.mu.Unlock()
	if ack.Batches == 0 || ack.Batches > len(flights) {
		return fmt.Errorf("%w: an ack for %d batches, with %d in flight", codec.ErrMalformed, ack.Batches, len(flights))
	}
	var data, onLink, caughtUp int64
	var point timeline.Point
	for _, f := range flights[:ack.Batches] {
		if data, onLink = data+f.dataBytes, onLink+f.linkBytes; f.point != 0 {
			point = f.point
			continue
		}
		s.cursor.StepAcked(f.step, f.covered)
		caughtUp += f.dataBytes
	}
	if point != 0 {
		s.cursor.Acked(point)
		s.reached(point)
	}
	s.Primary.Replied(ack.Stage)
	s.onLink.Add(ack.Batches, ack.Receiving)
	s.onMirror.Add(1, ack.Stage-ack.Receiving/time.Duration(ack.Batches))

	s.mu.Update(func() {
		now := time.Now()
		if data > 0 {
			s.drain.Add(data, now.Sub(s.busySince))
		}
		if onLink >= measurableBytes*int64(ack.Batches) {
			s.link.Add(onLink, max(ack.Receiving, time.Microsecond))
		}
		s.flights, s.busySince = s.flights[ack.Batches:], now
		s.caughtUp += caughtUp
		s.failure = ""
	})
	return nil
}

// ask puts a question to the mirror. It sees every batch that was sent before.
func (s *session) ask(q digest.Question) (digest.Answer, error) {
	s.asking.Take()
	defer s.asking.Done()
	if err := s.sendFailed(s.conn.Send(wire.KindQuestion, q.Append(nil))); err != nil {
		return digest.Answer{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.mu.Await(s.ctx, func() bool { return s.answer != nil }); err != nil {
		return digest.Answer{}, err
	}
	answer := *s.answer
	s.answer = nil
	return answer, nil
}
