package backupd

import (
	"cmp"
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
// They overlap if the pipeline's mode says so. With --ack memory the first replies too,
// and the second waits for a stage to gather. The store's applier then updates the
// images. A question is answered beside them, one at a time.
type session struct {
	*Replica
	link    *Link
	conn    *transport.Conn
	ack     settings.Ack
	tree    *treeReporter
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
	due      bool      // they are not to wait for more
	busy     bool      // a commit is under way
}

func newSession(ctx context.Context, r *Replica, link *Link, tree *treeReporter) *session {
	s := &session{Replica: r, link: link, conn: link.conn, ack: link.Hello.Ack(), tree: tree, answering: monitor.NewTurn()}
	s.ctx, s.end = context.WithCancelCause(ctx)
	s.tune(link.Hello.Settings.Pipeline)
	return s
}

func (s *session) tune(mode pipeline.Mode) {
	s.mode = mode
	s.conn.Tune(mode.Workers(s.Threads), 0)
}

// run returns why the link must end. If the receiver found that out itself, the link
// is still open, and what was logged has been acknowledged.
func (s *session) run() error {
	stop := context.AfterFunc(s.ctx, func() {
		refuse(s.conn, context.Cause(s.ctx))
		time.AfterFunc(lingerTimeout/10, s.conn.Close)
	})
	s.workers.Go(func() { s.end(s.commitLoop()) })
	if s.Relay != nil {
		s.workers.Go(func() { s.end(s.tree.run(s.ctx)) })
	}
	err := receiveEach(s.conn, s.handle)
	s.progress.Lock()
	s.due = true
	s.progress.Notify()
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

func (s *session) handle(message transport.Message) error {
	if err := context.Cause(s.ctx); err != nil {
		return err
	}
	switch message.Kind {
	case wire.KindBatch:
		return s.receiveBatch(message)
	case wire.KindStable:
		return s.Stages.settle(s.link, message.Body)
	case wire.KindBriefing:
		next, err := wire.Parse[wire.Briefing](message.Body)
		if err = cmp.Or(err, next.Check(), Misplaced(next, s.store.Config())); err != nil {
			return err
		}
		s.tune(next.Settings.Pipeline)
		return s.configure(next.Keep)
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
	head, err := s.log(message.Body)
	if disk.IsFull(err) && s.store.Stalled() == nil {
		err = fmt.Errorf("the disk is full: %w", err)
	}
	streamed := head.Step == timeline.Step{}
	if err == nil && streamed {
		err = s.holdInMemory(message.Body)
	}
	if s.mu.Update(func() { s.problem = err }); err != nil {
		return err
	}
	staged := streamed && s.ack == settings.AckMemory && !s.store.StageIsFull()
	s.progress.Update(func() {
		s.logged.Batches++
		s.logged.Receiving += message.Took
		s.arrived, s.due = arrived, s.due || !staged
	})
	if !s.mode.Overlaps() && !staged {
		if err := s.progress.When(s.ctx, s.idle); err != nil {
			return err
		}
	}
	return s.pinIfDue()
}

// log rebuilds a whole batch against the state before it, and journals the result.
// A delta is never journaled: replayed over a half-applied batch, it would corrupt it.
func (s *session) log(encoded []byte) (batch.Head, error) {
	outline, _, err := batch.ReadOutline(encoded)
	if err != nil {
		return outline.Head, err
	}
	if err := store.CheckOrder(&outline.Head, s.store.Head().Position); err != nil {
		return outline.Head, wire.Refuse(wire.Diverged, "%v; if this is the site to give way, run demote --force there", err)
	}
	var before block.Reader
	if outline.Step == (timeline.Step{}) {
		before = s.store.Newest()
	}
	b, err := batch.Decode(encoded, before, s.mode.Workers(s.Threads))
	if mismatch, wrong := errors.AsType[*batch.MismatchError](err); wrong {
		refusal := wire.Refuse(wire.Mismatch, "batch %d was rebuilt from blocks that have changed on the mirror's disk", outline.Point)
		refusal.Suspects = codec.AppendExtents(nil, mismatch.Sources)
		return outline.Head, refusal
	}
	if err != nil {
		return outline.Head, err
	}
	if s.Relay != nil && before != nil {
		s.Relay.Offer(&outline.Head, encoded)
	}
	return outline.Head, s.store.Append(b, s.Seed)
}

// holdInMemory puts the batch that was just logged into the stage, if flushes wait for
// this site. With --ack disk they do not depend on it, so it may find no room.
func (s *session) holdInMemory(encoded []byte) error {
	if s.ack == settings.AckLocal {
		return nil
	}
	at := s.store.Head().Position
	err := s.Stages.hold(s.link, at, encoded)
	if s.ack == settings.AckDisk {
		return nil
	}
	if err != nil {
		return err
	}
	return s.conn.Send(wire.KindHeld, wire.AppendHeld(nil, at.Point))
}

func (s *session) commitLoop() error {
	for {
		s.progress.Lock()
		err := s.progress.Await(s.ctx, func() bool { return s.logged.Batches > 0 })
		if err == nil && !s.due {
			err = s.progress.AwaitFor(s.ctx, s.store.Config().Settings.StageTime(), func() bool { return s.due })
		}
		ack, start := s.logged, s.arrived
		if !s.due { // the wait for more is no part of a batch's time
			start = time.Now()
		}
		s.logged, s.busy, s.due = wire.Ack{}, true, false
		s.progress.Unlock()
		if err == nil {
			err = s.store.Commit()
		}
		if err == nil {
			err = s.tree.sendIfReshaped()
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
