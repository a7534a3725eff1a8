package feed

import (
	"context"
	"fmt"
	"sync"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/digest"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// session is a feed's time on one link. Three goroutines run in it: one sends batches,
// one passes on changed settings, and one receives. The first error ends them all.
// Feed.mu guards its fields.
type session struct {
	*Feed
	conn link
	ctx  context.Context
	end  context.CancelCauseFunc

	// ordering is held to send a batch or a pin.
	ordering monitor.Turn
	pin      *wire.Pin // not sent yet
	// asking is held from a question to its answer.
	asking monitor.Turn
	answer *digest.Answer

	settings  settings.Settings
	sent      timeline.Point
	flights   []flight
	busySince time.Time // the later of the last ack and the start of the oldest flight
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

func (f *Feed) connectAndFeed() error {
	hello := wire.Hello{
		Intent: wire.Feed, Group: f.Store.Identity(), Address: f.address,
		Position: f.Store.Durable().Position, Settings: f.Store.Config().Settings,
	}
	conn, err := f.Site.connect(f.ctx, hello, &f.sent)
	if err != nil {
		return err
	}
	s := &session{Feed: f, conn: conn, ordering: monitor.NewTurn(), asking: monitor.NewTurn()}
	s.ctx, s.end = context.WithCancelCause(f.ctx)
	f.mu.Update(func() {
		f.session, f.roundTrip = s, conn.roundTrip
		s.tune()
	})
	defer f.mu.Update(func() { f.session = nil })

	var workers sync.WaitGroup
	workers.Go(func() { s.end(s.receive()) })
	workers.Go(func() { s.end(s.passOnSettings(hello.Settings)) })
	workers.Go(func() { s.end(s.feed()) })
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

// tune applies the group's settings to the link. The caller holds mu.
func (s *session) tune() {
	s.settings = s.Store.Config().Settings
	s.conn.Tune(s.settings.Pipeline.Workers(s.Site.Threads), s.settings.BandwidthLimit)
}

func (s *session) passOnSettings(known settings.Settings) error {
	for {
		s.mu.Lock()
		err := s.mu.Await(s.ctx, func() bool { return s.settings != known })
		known = s.settings
		s.mu.Unlock()
		if err == nil {
			err = s.sendFailed(wire.Send(s.conn.Conn, wire.KindSettings, known))
		}
		if err != nil {
			return err
		}
	}
}

// feed brings the mirror to a point that the spool reaches, and streams from there.
func (s *session) feed() error {
	mirror := s.conn.welcome
	if step, behind := s.cursor.Resume(mirror.Position, mirror.Surrendered); behind {
		s.enter(report.CatchingUp, "")
		if err := (&catchUp{session: s, step: step, layout: mirror.Layout}).run(); err != nil {
			return err
		}
	}
	point := s.cursor.Progress().Point
	s.mu.Update(func() { s.sent = point })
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
	s.flights = append(s.flights, f)
	s.mu.Unlock()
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
	for _, f := range flights[:ack.Batches] {
		if data, onLink = data+f.dataBytes, onLink+f.linkBytes; f.point != 0 {
			s.cursor.Acked(f.point)
			continue
		}
		s.cursor.StepAcked(f.step, f.covered)
		caughtUp += f.dataBytes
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
