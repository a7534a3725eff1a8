package nbd

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"rmirror/internal/block"
)

// maxRound bounds the requests that are taken from the input together.
const maxRound = 128

// connection is a client in the transmission phase.
//
//	             ┌─► writes, applied in place ─┬─────────────┐
//	input ─► round                             ▼ FUA         ▼
//	             ├─► flushes ─────────────► flusher ─────► outbox
//	             └─► reads, block status ─► readers ─────────┘
//
// One goroutine, in receive, owns the input and the round, which is the requests
// that arrived together. The flusher, the readers and the outbox have goroutines
// only while they have work. A write's payload is the receiver's until Apply
// returns; a reply's body passes from its reader to the outbox.
type connection struct {
	ctx    context.Context // ends when the connection is dropped
	drop   context.CancelCauseFunc
	socket net.Conn
	export Export
	agreed features
	memory *memory
	log    *slog.Logger

	input   input
	round   round
	readers readers
	flusher flusher
	outbox  outbox

	// applying is full during Apply, and to close the socket. A client that sees
	// the close may repeat a write elsewhere and then overwrite it, so no write
	// of this connection may land afterwards.
	applying chan struct{}
	// helpers counts all goroutines but the receiver.
	helpers sync.WaitGroup
	// failures keeps a failing disk from flooding the log.
	failures rate.Sometimes
}

// round sorts the requests that arrived together by where they go next.
type round struct {
	size    int
	writes  []request
	changes []block.Change // one for each write
	flushes []request      // flushes, and FUA writes once applied
	reads   []request
	replies []reply
}

// transmit serves a socket until it ends, closes it, and returns the reason.
func transmit(ctx context.Context, socket net.Conn, export Export, agreed features, memory *memory, log *slog.Logger) error {
	c := &connection{socket: socket, export: export, agreed: agreed, memory: memory, log: log}
	c.ctx, c.drop = context.WithCancelCause(ctx)
	c.input.socket, c.input.memory = socket, memory
	if secured, is := socket.(*tlsSocket); is {
		secured.beneath.judge = func(moved int64) (time.Time, error) { return memory.extend(c.ctx, moved) }
	}
	c.applying = make(chan struct{}, 1)
	c.failures.Interval = time.Minute
	c.readers.share = semaphore.NewWeighted(readShare)
	c.outbox.answered.L = &c.outbox.mu
	c.helpers.Go(c.closeWhenDropped)

	err := c.receive()
	c.input.wide.repay()
	if errors.Is(err, io.EOF) || errors.Is(err, errBadMagic) {
		// What arrived whole is still owed its reply.
		c.outbox.awaitAtMost(0)
	}
	c.drop(err)
	c.helpers.Wait()
	return context.Cause(c.ctx)
}

func (c *connection) closeWhenDropped() {
	select {
	case <-c.export.Done():
		c.drop(ErrGone)
	case <-c.ctx.Done():
	}
	c.outbox.abandon()
	c.applying <- struct{}{}
	defer func() { <-c.applying }()
	c.socket.Close()
}

// receive takes requests until the client is done, which it reports as io.EOF.
func (c *connection) receive() error {
	defer c.finishRound()
	for c.ctx.Err() == nil {
		if c.round.size == maxRound {
			c.finishRound()
		}
		if err := c.need(headerSize); err != nil {
			return err
		}
		r, err := parseRequest(c.input.take(headerSize))
		if err != nil {
			return err
		}
		if r.command == commandDisconnect {
			return io.EOF
		}
		if err := c.admit(r, r.check(c.export.Size(), c.agreed)); err != nil {
			return err
		}
	}
	return context.Cause(c.ctx)
}

// need waits until the input holds length bytes, at most narrowSize. The round
// is finished first: its writes point into the input, and the client may be
// waiting for its replies.
func (c *connection) need(length int64) error {
	for int64(len(c.input.unread)) < length {
		c.finishRound()
		if err := c.input.fill(); err != nil {
			return err
		}
	}
	return nil
}

// admit reads a request's payload, and adds the request to the round.
func (c *connection) admit(r request, verdict errno) error {
	switch {
	case verdict != success:
		if r.payloadSize() > int64(len(c.input.unread)) {
			c.finishRound()
		}
		if err := c.input.discard(r.payloadSize()); err != nil {
			return err
		}
		c.round.replies = append(c.round.replies, reply{request: r, errno: verdict})
	case r.command == commandWrite:
		return c.admitWrite(r)
	case r.command == commandTrim, r.command == commandWriteZeroes:
		c.addChange(r, nil)
		return nil
	case r.command == commandFlush:
		c.round.flushes = append(c.round.flushes, r)
	default:
		c.round.reads = append(c.round.reads, r)
	}
	c.round.size++
	return nil
}

func (c *connection) admitWrite(r request) error {
	if r.Length <= narrowSize || r.Length <= int64(len(c.input.unread)) {
		if err := c.need(r.Length); err != nil {
			return err
		}
		c.addChange(r, c.input.take(r.Length))
		return nil
	}
	c.finishRound()
	payload, err := c.input.receive(c.ctx, r.Length)
	if err != nil {
		return err
	}
	c.addChange(r, payload.bytes)
	c.applyWrites()
	payload.repay()
	return nil
}

func (c *connection) addChange(r request, data []byte) {
	c.round.writes = append(c.round.writes, r)
	c.round.changes = append(c.round.changes, block.Change{Range: r.Range, Data: data})
	c.round.size++
}

// finishRound sets the round's requests going, and waits until there is room for
// another. Writes go first, so that reads and flushes cover those sent before them.
func (c *connection) finishRound() {
	r := &c.round
	if r.size == 0 {
		return
	}
	c.outbox.expect(r.size)
	c.applyWrites()
	c.startFlushes(r.flushes)
	c.startReads(r.reads)
	c.send(r.replies...)
	r.size, r.flushes, r.reads, r.replies = 0, r.flushes[:0], r.reads[:0], r.replies[:0]
	c.outbox.awaitAtMost(maxUnanswered - maxRound)
}

func (c *connection) applyWrites() {
	c.applying <- struct{}{}
	defer func() { <-c.applying }()
	r := &c.round
	for next := 0; next < len(r.writes) && c.ctx.Err() == nil; {
		done, err := c.export.Apply(r.changes[next:])
		if err == nil && next+done < len(r.writes) {
			c.answerEarly(r.writes[next : next+done])
			next += done
			continue
		}
		for _, write := range r.writes[next : next+done] {
			if write.flags&flagFUA != 0 {
				r.flushes = append(r.flushes, write)
			} else {
				r.replies = append(r.replies, reply{request: write})
			}
		}
		next += done
		if verdict := c.outcome("write", err); verdict != success {
			r.replies = append(r.replies, reply{request: r.writes[next], errno: verdict})
			next++
		}
	}
	r.writes, r.changes = r.writes[:0], r.changes[:0]
}

// answerEarly answers writes without waiting for the rest of their round.
func (c *connection) answerEarly(writes []request) {
	for _, write := range writes {
		if write.flags&flagFUA != 0 {
			c.startFlushes([]request{write})
		} else {
			c.sendSoon(reply{request: write})
		}
	}
}

// outcome judges what the export returned. After ErrGone no reply is sent any more.
func (c *connection) outcome(operation string, err error) errno {
	switch {
	case errors.Is(err, ErrGone):
		c.drop(err)
	case err != nil && c.ctx.Err() == nil:
		c.failures.Do(func() { c.log.Warn("an NBD request failed", "operation", operation, "error", err) })
	}
	return errnoOf(err)
}
