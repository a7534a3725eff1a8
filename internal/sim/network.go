package sim

import (
	"context"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"rmirror/internal/monitor"
)

// Network joins hosts by TCP-like connections. It is safe for concurrent use.
type Network struct {
	seed           uint64
	latency        time.Duration
	bytesPerSecond int64

	mu        monitor.Monitor
	listeners map[string]*Host
	stalled   map[string]bool
	ends      []*conn
	opened    uint64
	// After spoilAfter more bytes, the connection that carries them is spoilt.
	spoilAfter int64
	spoil      Spoil
}

// Spoil is something that happens in the middle of a connection.
type Spoil int

// The ways to spoil a connection.
const (
	Nothing Spoil = iota
	// Cut resets it.
	Cut
	// Flip changes one bit.
	Flip
)

// NewNetwork returns a network in which each connection has a latency and a rate.
func NewNetwork(seed uint64, latency time.Duration, bytesPerSecond int64) *Network {
	return &Network{seed: seed, latency: latency, bytesPerSecond: bytesPerSecond, listeners: map[string]*Host{}, stalled: map[string]bool{}}
}

// Stall says whether nothing passes to or from an address.
func (n *Network) Stall(address string, stalled bool) {
	n.mu.Update(func() { n.stalled[address] = stalled })
}

// SpoilAfter spoils whichever connection is sending when some more bytes have been sent.
func (n *Network) SpoilAfter(bytes int64, how Spoil) {
	n.mu.Update(func() { n.spoilAfter, n.spoil = bytes, how })
}

// Host is one process's access to the network. It is also its listener.
type Host struct {
	network        *Network
	address        address
	waiting        []*conn
	closed, killed bool
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

// Listen returns a host at an address.
func (n *Network) Listen(at string) *Host {
	h := &Host{network: n, address: address(at)}
	n.mu.Update(func() { n.listeners[at] = h })
	return h
}

// Kill ends the host's connections. If it is silent, as after power loss, its peers are not told.
func (h *Host) Kill(silent bool) {
	n := h.network
	n.mu.Update(func() {
		h.killed, h.closed = true, true
		for _, c := range n.ends {
			if c.host == h {
				c.broken, c.vanished = ErrKilled, silent && c.broken == nil
			}
		}
	})
}

// Dial connects to an address.
func (h *Host) Dial(ctx context.Context, to string) (net.Conn, error) {
	n := h.network
	if err := monitor.Sleep(ctx, around(chance(n.seed, xxh3.HashString(string(h.address)+to)), 2*n.latency)); err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.mu.Await(ctx, func() bool { return !n.stalled[to] && !n.stalled[string(h.address)] }); err != nil {
		return nil, err
	}
	target := n.listeners[to]
	if h.killed || target == nil || target.closed {
		return nil, syscall.ECONNREFUSED
	}
	n.opened += 2
	near, far := &conn{host: h, number: n.opened}, &conn{host: target, number: n.opened + 1}
	near.peer, far.peer = far, near
	n.ends = append(slices.DeleteFunc(n.ends, func(c *conn) bool { return c.broken != nil }), near, far)
	target.waiting = append(target.waiting, far)
	n.mu.Notify()
	return near, nil
}

// Accept implements net.Listener.
func (h *Host) Accept() (net.Conn, error) {
	n := h.network
	n.mu.Lock()
	defer n.mu.Unlock()
	_ = n.mu.Await(context.Background(), func() bool { return h.closed || len(h.waiting) > 0 }) // never ends early
	if h.closed {
		return nil, net.ErrClosed
	}
	c := h.waiting[0]
	h.waiting = h.waiting[1:]
	return c, nil
}

// Close implements net.Listener.
func (h *Host) Close() error {
	h.network.mu.Update(func() { h.closed = true })
	return nil
}

// Addr implements net.Listener.
func (h *Host) Addr() net.Addr { return h.address }
