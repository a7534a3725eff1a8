package rig

import (
	"context"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"rmirror/internal/monitor"
)

// Shape is how a Link treats what passes through it, in each direction.
type Shape struct {
	// BytesPerSecond is 0 for no limit. Each connection has the whole rate.
	BytesPerSecond int64
	// Delay is half the round trip.
	Delay time.Duration
	// Frozen passes nothing on, and closes nothing.
	Frozen bool
	// Down closes every connection.
	Down bool
	// Tap, unless nil, sees all bytes. Calls may come at once.
	Tap func(data []byte)
}

// Link is a TCP proxy on loopback that stands in for the line between two sites.
type Link struct {
	// Address is what to give as the mirror's address.
	Address string

	target string
	bytes  atomic.Int64
	ctx    context.Context
	mu     monitor.Monitor
	shape  Shape
	// allowed is how many more bytes may go to the target.
	allowed int64
}

// Unlimited is the allowance of a new link.
const Unlimited = math.MaxInt64

// NewLink returns a link to a listening address, which lasts until the test ends.
func NewLink(t testing.TB, target string, shape Shape) *Link {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	l := &Link{Address: listener.Addr().String(), target: target, ctx: ctx, shape: shape, allowed: Unlimited}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { l.connect(near) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		cancel()
		running.Wait()
	})
	return l
}

// Set changes the shape, for open connections too.
func (l *Link) Set(shape Shape) { l.mu.Update(func() { l.shape = shape }) }

// Allow lets about that many more bytes go to the target, and then holds the rest back.
// It stops a transfer at a known place, however fast the machine is. Replies still pass.
func (l *Link) Allow(bytes int64) { l.mu.Update(func() { l.allowed = bytes }) }

// spend waits until there is an allowance, and takes bytes from it.
func (l *Link) spend(ctx context.Context, bytes int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.mu.Await(ctx, func() bool { return l.allowed > 0 }); err != nil {
		return err
	}
	l.allowed -= int64(bytes)
	return nil
}

// Bytes returns the TCP payload that has crossed, in both directions together.
func (l *Link) Bytes() int64 { return l.bytes.Load() }

func (l *Link) connect(near net.Conn) {
	defer near.Close()
	far, err := net.Dial("tcp", l.target)
	if err != nil {
		return
	}
	defer far.Close()
	ctx, cancel := context.WithCancel(l.ctx)
	defer cancel()
	var directions sync.WaitGroup
	for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		directions.Go(func() {
			defer cancel()
			l.carry(ctx, ends[0], ends[1], ends[1] == far)
		})
	}
	_ = l.mu.When(ctx, func() bool { return l.shape.Down }) // or either end has closed
	cancel()
	near.Close()
	far.Close()
	directions.Wait()
}

// thawed returns the shape, once it lets bytes pass.
func (l *Link) thawed(ctx context.Context) (Shape, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.mu.Await(ctx, func() bool { return !l.shape.Frozen && !l.shape.Down })
	return l.shape, err
}

type packet struct {
	data    []byte
	arrives time.Time
}

// carry reads at the line's rate, and delivers each piece after the delay.
func (l *Link) carry(ctx context.Context, from, to net.Conn, toTarget bool) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	line := make(chan packet, 1024) // closed by the reader
	go func() {
		defer close(line)
		buffer := make([]byte, 64<<10)
		for free := time.Now(); ; {
			shape, _ := l.thawed(ctx)
			size := int64(len(buffer))
			if shape.BytesPerSecond > 0 {
				size = min(size, 1+shape.BytesPerSecond/200)
			}
			n, err := from.Read(buffer[:size])
			if err != nil {
				return
			}
			l.mu.Update(func() { shape = l.shape }) // it may have changed during the read
			if now := time.Now(); free.Before(now) {
				free = now
			}
			if shape.BytesPerSecond > 0 {
				free = free.Add(time.Duration(n) * time.Second / time.Duration(shape.BytesPerSecond))
			}
			select {
			case line <- packet{append([]byte(nil), buffer[:n]...), free.Add(shape.Delay)}:
			case <-ctx.Done():
				return
			}
			time.Sleep(time.Until(free) - 5*time.Millisecond) // a short queue keeps the line busy
		}
	}()
	for p := range line {
		time.Sleep(time.Until(p.arrives))
		shape, err := l.thawed(ctx)
		if err == nil && toTarget {
			err = l.spend(ctx, len(p.data))
		}
		if err != nil {
			return
		}
		if l.bytes.Add(int64(len(p.data))); shape.Tap != nil {
			shape.Tap(p.data)
		}
		if _, err := to.Write(p.data); err != nil {
			return
		}
	}
}
