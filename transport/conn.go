package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flynn/noise"
	"golang.org/x/time/rate"

	"rmirror/internal/monitor"
)

const (
	// MaxMessage bounds the body of a message.
	MaxMessage = 48 << 20

	heartbeatEvery = 2 * time.Second
	// silenceLimit is how long a peer may send no byte at all. A busy link needs no
	// heartbeats, however slowly its messages arrive.
	silenceLimit = 10 * time.Second
)

// Kind tells messages apart. 0 is the link's own.
type Kind uint8

const heartbeat Kind = 0

// Message is what Receive returns.
type Message struct {
	Kind Kind
	Body []byte
	// Took is the time from the arrival of its header to that of its last byte.
	Took time.Duration
}

// Conn is an established link. Any goroutine may send; one at a time may receive.
// It notices a dead peer, and closes itself, only while one is receiving.
type Conn struct {
	raw     net.Conn
	ctx     context.Context
	end     context.CancelCauseFunc
	beating sync.WaitGroup

	origin origin
	proofs atomic.Pointer[[]byte] // the peer's latest
	proved []Key                  // by this site, once it has sent any

	workers atomic.Int32
	limiter *rate.Limiter

	sending monitor.Turn
	out     direction
	busy    bool // something was sent since the last heartbeat was due

	in direction
}

func newConn(raw net.Conn, from origin, out, in *noise.CipherState) *Conn {
	c := &Conn{raw: raw, origin: from, limiter: rate.NewLimiter(rate.Inf, 0), sending: monitor.NewTurn(), out: direction{state: out}, in: direction{state: in}}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	c.workers.Store(1)
	return c
}

func (c *Conn) start() {
	c.beating.Go(func() {
		// All links beat at the same instants, so that an idle site wakes once for all.
		for monitor.Sleep(c.ctx, heartbeatEvery-time.Duration(time.Now().UnixNano())%heartbeatEvery) == nil {
			c.sending.Take()
			if !c.busy {
				_ = c.send(heartbeat, nil) // the receiver will notice a failure
			}
			c.busy = false
			c.sending.Done()
		}
	})
}

// Tune sets how many frames are sealed or opened at once, and caps the bytes sent
// each second, unless that is 0.
func (c *Conn) Tune(workers int, bytesPerSecond int64) {
	c.workers.Store(int32(min(max(workers, 1), maxWorkers)))
	if bytesPerSecond == 0 {
		c.limiter.SetLimit(rate.Inf)
		return
	}
	c.limiter.SetBurst(2 * pieceSize(rate.Limit(bytesPerSecond)))
	c.limiter.SetLimit(rate.Limit(bytesPerSecond))
}

// pieceSize is what a capped link sends at once: about 20 ms' worth.
func pieceSize(limit rate.Limit) int { return int(min(max(limit/50, 256), 4<<20)) }

// Close ends the link, and makes Send and Receive return.
func (c *Conn) Close() {
	_ = c.fail(net.ErrClosed)
	c.beating.Wait()
}

// Abort makes Send and Receive return, for a reason. The link must still be closed.
func (c *Conn) Abort(reason error) { _ = c.fail(reason) }

// Done is closed once the link has ended.
func (c *Conn) Done() <-chan struct{} { return c.ctx.Done() }

func (c *Conn) fail(err error) error {
	c.end(err)
	c.raw.Close()
	return context.Cause(c.ctx)
}

// Send sends one message. It returns once the kernel has all of it.
func (c *Conn) Send(kind Kind, body []byte) error {
	if len(body) > MaxMessage {
		return fmt.Errorf("a message of %d bytes is too long to send", len(body))
	}
	c.sending.Take()
	defer c.sending.Done()
	c.busy = true
	return c.send(kind, body)
}

func (c *Conn) send(kind Kind, body []byte) error {
	workers := int(c.workers.Load())
	room, giveBack := borrowRoom(len(body), workers)
	defer giveBack()
	header := c.out.next(binary.LittleEndian.AppendUint32([]byte{byte(kind)}, uint32(len(body))), room)
	_ = header.seal()
	for lead := len(header.sealed); lead > 0 || len(body) > 0; lead = 0 {
		frames, rest, used := c.out.split(body, room[lead:], workers)
		_ = inParallel(frames, frame.seal)
		if err := c.write(room[:lead+used]); err != nil {
			return err
		}
		body = rest
	}
	return nil
}

// write leaves the link open on failure: what the peer said before it hung up is
// still to be received.
func (c *Conn) write(data []byte) error {
	for len(data) > 0 {
		size := len(data)
		if limit := c.limiter.Limit(); limit != rate.Inf {
			size = min(size, pieceSize(limit))
			// The reservation fails only if the cap was lowered this instant.
			if turn := c.limiter.ReserveN(time.Now(), size); turn.OK() && monitor.Sleep(c.ctx, turn.Delay()) != nil {
				return context.Cause(c.ctx)
			}
		}
		if _, err := c.raw.Write(data[:size]); err != nil {
			return err
		}
		data = data[size:]
	}
	return nil
}

// Receive waits for the next message, whose body may be up to limit bytes. room
// returns a buffer to read it into, and may be nil.
func (c *Conn) Receive(limit int, room func(size int) []byte) (Message, error) {
	for {
		kind, length, err := c.readHeader()
		if err == nil && length > min(limit, MaxMessage) {
			err = fmt.Errorf("the peer sent a message of %d bytes, and the limit is %d", length, limit)
		}
		if err != nil {
			return Message{}, c.fail(err)
		}
		start := time.Now()
		var body []byte
		if room != nil && length > 0 && kind != heartbeat {
			body = room(length)
		}
		body = slices.Grow(body[:0], length)[:length]
		if err := c.readBody(body); err != nil {
			return Message{}, c.fail(err)
		}
		if kind != heartbeat {
			return Message{kind, body, time.Since(start)}, nil
		}
		c.keepProofs(body)
	}
}

func (c *Conn) readHeader() (Kind, int, error) {
	header := c.in.next(make([]byte, headerSize), make([]byte, headerSize+tagSize))
	if err := c.read(header.sealed); err != nil {
		return 0, 0, err
	}
	if err := header.open(); err != nil {
		return 0, 0, err
	}
	return Kind(header.plain[0]), int(binary.LittleEndian.Uint32(header.plain[1:])), nil
}

func (c *Conn) readBody(body []byte) error {
	workers := int(c.workers.Load())
	room, giveBack := borrowRoom(len(body), workers)
	defer giveBack()
	for len(body) > 0 {
		frames, rest, used := c.in.split(body, room, workers)
		if err := c.read(room[:used]); err != nil {
			return err
		}
		if err := inParallel(frames, frame.open); err != nil {
			return err
		}
		body = rest
	}
	return nil
}

func (c *Conn) read(into []byte) error {
	for len(into) > 0 {
		_ = c.raw.SetReadDeadline(time.Now().Add(silenceLimit)) // Read reports a closed connection
		n, err := c.raw.Read(into)
		switch into = into[n:]; {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return fmt.Errorf("the peer has been silent for %v", silenceLimit)
		case errors.Is(err, io.EOF) && len(into) > 0:
			return fmt.Errorf("the peer closed the connection: %w", io.EOF)
		case err != nil && len(into) > 0:
			return err
		}
	}
	return nil
}
