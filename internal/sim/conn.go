package sim

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// window bounds the bytes that are sent and not read.
const window = 64 << 10

// conn is one end of a connection. The network's monitor guards it.
type conn struct {
	net.Conn // nil: the product sets no other deadline
	host     *Host
	peer     *conn
	number   uint64

	incoming []segment
	unread   int
	deadline time.Time
	broken   error
	vanished bool
}

type segment struct {
	data    []byte
	arrives time.Time
}

func (c *conn) LocalAddr() net.Addr  { return c.host.address }
func (c *conn) RemoteAddr() net.Addr { return c.peer.host.address }

func (c *conn) SetReadDeadline(deadline time.Time) error {
	c.host.network.mu.Lock()
	defer c.host.network.mu.Unlock()
	c.deadline = deadline
	return nil
}

func (c *conn) Close() error {
	c.host.network.mu.Update(func() {
		if c.broken == nil {
			c.broken = net.ErrClosed
		}
	})
	return nil
}

func (c *conn) stalled() bool {
	n := c.host.network
	return n.stalled[string(c.host.address)] || n.stalled[string(c.peer.host.address)]
}

func (c *conn) peerHungUp() bool { return c.peer.broken != nil && !c.peer.vanished && !c.stalled() }

func (c *conn) Read(into []byte) (int, error) {
	n := c.host.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for {
		wait, underway := time.Hour, len(c.incoming) > 0 && !c.stalled()
		if underway {
			wait = time.Until(c.incoming[0].arrives)
		}
		switch {
		case c.broken != nil:
			return 0, c.broken
		case wait <= 0:
			count := copy(into, c.incoming[0].data)
			if c.incoming[0].data = c.incoming[0].data[count:]; len(c.incoming[0].data) == 0 {
				c.incoming = c.incoming[1:]
			}
			c.unread -= count
			n.mu.Notify()
			return count, nil
		case !underway && c.peerHungUp():
			return 0, io.EOF
		case !c.deadline.IsZero() && time.Until(c.deadline) <= 0:
			return 0, os.ErrDeadlineExceeded
		case !c.deadline.IsZero():
			wait = min(wait, time.Until(c.deadline))
		}
		_ = n.mu.AwaitFor(context.Background(), wait, func() bool { // never ends early
			return c.broken != nil || !underway && (len(c.incoming) > 0 && !c.stalled() || c.peerHungUp())
		})
	}
}

func (c *conn) Write(data []byte) (int, error) {
	n := c.host.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for sent := 0; sent < len(data); {
		_ = n.mu.Await(context.Background(), func() bool { return c.broken != nil || c.peerHungUp() || c.peer.unread < window }) // never ends early
		if c.broken != nil {
			return sent, c.broken
		}
		if c.peerHungUp() {
			return sent, syscall.ECONNRESET
		}
		piece := bytes.Clone(data[sent:min(len(data), sent+window/4)])
		sent += len(piece)
		if n.spoil != Nothing && n.spoilAfter < int64(len(piece)) {
			if piece[n.spoilAfter] ^= 1; n.spoil == Cut {
				piece, c.broken = piece[:n.spoilAfter], syscall.ECONNRESET
			}
			n.spoil = Nothing
		}
		n.spoilAfter -= int64(len(piece))
		c.peer.deliver(piece)
	}
	return len(data), nil
}

func (c *conn) deliver(data []byte) {
	n := c.host.network
	defer n.mu.Notify()
	if len(data) == 0 {
		return
	}
	arrives := time.Now().Add(around(chance(n.seed, uint64(len(data)), c.number), n.latency))
	if last := len(c.incoming) - 1; last >= 0 && c.incoming[last].arrives.After(arrives) {
		arrives = c.incoming[last].arrives
	}
	arrives = arrives.Add(time.Duration(len(data)) * time.Second / time.Duration(n.bytesPerSecond))
	c.incoming, c.unread = append(c.incoming, segment{data, arrives}), c.unread+len(data)
}
