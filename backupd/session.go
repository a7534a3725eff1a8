package backupd

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/digest"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/pipeline"
	"rmirror/transport"
)

// session is a replica's time on one link. It has two stages:
//
//	receive   decrypt, decompress, rebuild and check a batch, and log it
//	commit    sync all that is logged, and reply
//
// They overlap if the pipeline's mode says so. The store's applier then updates the
// images. A question is answered beside them, one at a time.
type session struct {
	*Replica
	conn    *transport.Conn
	ctx     context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup

	// Owned by the receiver.
	mode      pipeline.Mode
	pinAt     timeline.Point
	pinned    *store.Snapshot
	answering monitor.Turn // held while a question may read pinned

	progress monitor.Monitor
	logged   wire.Ack  // for the batches that are logged and not yet being synced
	arrived  time.Time // of the first byte of the newest of them
	busy     bool      // a commit is under way
}

func newSession(ctx context.Context, r *Replica, link Link) *session {
	s := &session{Replica: r, conn: link.conn, answering: monitor.NewTurn()}
	s.ctx, s.end = context.WithCancelCause(ctx)
	s.tune(link.Hello.Settings.Pipeline)
	return s
}

func (s *session) tune(mode pipeline.Mode) {
	s.mode = mode
	s.conn.Tune(mode.Workers(s.threads), 0)
}

// run returns why the link must end. If the receiver found that out itself, the link
// is still open, and what was logged has been acknowledged.
func (s *session) run() error {
	stop := context.AfterFunc(s.ctx, func() {
		refuse(s.conn, context.Cause(s.ctx))
		time.AfterFunc(lingerTimeout/10, s.conn.Close)
	})
	s.workers.Go(func() { s.end(s.commitLoop()) })
	err := s.receiveLoop()
	s.progress.Lock()
	_ = s.progress.AwaitFor(s.ctx, lingerTimeout, s.idle)
	s.progress.Unlock()

	stop()
	s.end(err)
	giveUp := time.AfterFunc(lingerTimeout, s.conn.Close)
	s.workers.Wait()
	giveUp.Stop()
	s.unpin()
	_ = s.store.Commit() // a failure ends the store
	return context.Cause(s.ctx)
}

func (s *session) idle() bool { return s.logged.Batches == 0 && !s.busy }

var bodyPool = sync.Pool{New: func() any { return new([]byte) }}

func (s *session) receiveLoop() error {
	for s.ctx.Err() == nil {
		var body *[]byte
		message, err := s.conn.Receive(transport.MaxMessage, func(int) []byte {
			body = bodyPool.Get().(*[]byte)
			return *body
		})
		if err == nil {
			err = s.handle(message)
		}
		if err != nil {
			return err
		}
		if body != nil {
			*body = message.Body
			bodyPool.Put(body)
		}
	}
	return context.Cause(s.ctx)
}

func (s *session) handle(message transport.Message) error {
	switch message.Kind {
	case wire.KindBatch:
		return s.receiveBatch(message)
	case wire.KindSettings:
		next, err := wire.Parse[settings.Settings](message.Body)
		if err = errors.Join(err, next.Check()); err != nil {
			return err
		}
		s.tune(next.Pipeline)
		return s.store.Configure(func(c *store.Config) { c.Settings = next })
	case wire.KindPin:
		pin, err := wire.Parse[wire.Pin](message.Body)
		if err != nil {
			return err
		}
		s.unpin()
		s.pinAt = pin.Point
		return s.pinIfDue()
	case wire.KindQuestion:
		return s.answer(message.Body)
	}
	return wire.Unexpected(message)
}

func (s *session) receiveBatch(message transport.Message) error {
	arrived := time.Now().Add(-message.Took)
	err := s.log(message.Body)
	if disk.IsFull(err) && s.store.Stalled() == nil {
		err = fmt.Errorf("the disk is full: %w", err)
	}
	if s.mu.Update(func() { s.problem = err }); err != nil {
		return err
	}
	s.progress.Update(func() {
		s.logged.Batches++
		s.logged.Receiving += message.Took
		s.arrived = arrived
	})
	if !s.mode.Overlaps() {
		if err := s.progress.When(s.ctx, s.idle); err != nil {
			return err
		}
	}
	return s.pinIfDue()
}

// log rebuilds a whole batch against the state before it, and journals the result.
// A delta is never journaled: replayed over a half-applied batch, it would corrupt it.
func (s *session) log(encoded []byte) error {
	outline, _, err := batch.ReadOutline(encoded)
	if err != nil {
		return err
	}
	if err := store.CheckOrder(&outline.Head, s.store.Head().Position); err != nil {
		return wire.Refuse(wire.Diverged, "%v; if this is the site to give way, run demote --force there", err)
	}
	var before block.Reader
	if outline.Step == (timeline.Step{}) {
		before = s.store.Newest()
	}
	b, err := batch.Decode(encoded, before, s.mode.Workers(s.threads))
	if mismatch, wrong := errors.AsType[*batch.MismatchError](err); wrong {
		refusal := wire.Refuse(wire.Mismatch, "batch %d was rebuilt from blocks that have changed on the mirror's disk", outline.Point)
		refusal.Suspects = codec.AppendExtents(nil, mismatch.Sources)
		return refusal
	}
	if err != nil {
		return err
	}
	return s.store.Append(b, s.seed)
}

func (s *session) commitLoop() error {
	for {
		s.progress.Lock()
		err := s.progress.Await(s.ctx, func() bool { return s.logged.Batches > 0 })
		ack, start := s.logged, s.arrived
		s.logged, s.busy = wire.Ack{}, true
		s.progress.Unlock()
		if err == nil {
			err = s.store.Commit()
		}
		if err != nil {
			return err
		}
		ack.Stage = time.Since(start)
		if err := s.conn.Send(wire.KindAck, ack.Append(nil)); err != nil {
			return err
		}
		s.progress.Update(func() { s.busy = false })
	}
}

func (s *session) pinIfDue() (err error) {
	if s.pinAt == 0 || s.pinned != nil || s.store.Head().Position.Point != s.pinAt {
		return nil
	}
	if err := s.store.Commit(); err != nil {
		return err
	}
	s.pinned, err = s.store.Snapshot(nil)
	return err
}

func (s *session) unpin() {
	s.answering.Take()
	defer s.answering.Done()
	if s.pinned != nil {
		s.pinned.Close()
	}
	s.pinned, s.pinAt = nil, 0
}

func (s *session) answer(body []byte) error {
	r := codec.NewReader(body)
	question := digest.ReadQuestion(r)
	if s.pinAt != 0 && s.pinned == nil {
		r.Fail("a question is about a point that this site does not hold")
	}
	if err := r.Finish(); err != nil {
		return err
	}
	var view block.View = s.store.Newest()
	if s.pinned != nil {
		view = s.pinned
	}
	s.answering.Take()
	s.workers.Go(func() {
		defer s.answering.Done()
		answer, err := digest.Compute(view, question)
		if err == nil {
			err = s.conn.Send(wire.KindAnswer, answer.Append(nil))
		}
		if err != nil {
			s.end(err)
		}
	})
	return nil
}
