package feed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"rmirror/internal/keyring"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/transport"
)

const dialTimeout = 10 * time.Second

// Site is how a site reaches others.
type Site struct {
	ID      timeline.ID
	Listen  string // "" if the site takes no links
	Keys    *keyring.Ring
	Dial    func(ctx context.Context, address string) (net.Conn, error)
	Threads int
	// StepBytes is how much a catch-up reads for one step.
	StepBytes int64
	// Stored returns what a hello says of a group's place in an object store.
	Stored func(group string) string
}

// link is an open link to another site, with its welcome once it has given one.
type link struct {
	*transport.Conn
	welcome   wire.Welcome
	roundTrip time.Duration
}

// Tell opens a link only to say hello.
func (s *Site) Tell(ctx context.Context, hello wire.Hello) error {
	l, err := s.connect(ctx, hello)
	if err == nil {
		l.Close()
	}
	return err
}

// Probe asks a site what it would make of a hello, and changes nothing there.
func (s *Site) Probe(ctx context.Context, hello wire.Hello) (wire.Welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, linkGrace)
	defer cancel()
	hello.Intent = wire.Probe
	l, err := s.connect(ctx, hello)
	if err == nil {
		l.Close()
	}
	return l.welcome, err
}

// connect opens a link to hello.Address, and says hello.
func (s *Site) connect(ctx context.Context, hello wire.Hello) (link, error) {
	l, err := s.open(ctx, hello.Group.Name, hello.Address, new(atomic.Int64))
	if err == nil {
		err = s.greet(ctx, &l, hello)
	}
	return l, err
}

// open opens a link for a group, and adds all that is sent on it to sent.
func (s *Site) open(ctx context.Context, group, address string, sent *atomic.Int64) (link, error) {
	var start time.Time
	conn, err := s.Keys.Dial(group, address, func(key transport.Key) (*transport.Conn, error) {
		dialing, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		raw, err := s.Dial(dialing, address)
		if err != nil {
			return nil, err
		}
		start = time.Now()
		return transport.Client(ctx, countingConn{raw, sent}, key)
	})
	if errors.Is(err, transport.ErrWrongKey) {
		err = fmt.Errorf("%w; copy this site's key file to %s", err, address)
	}
	if err != nil {
		return link{}, err
	}
	return link{Conn: conn, roundTrip: time.Since(start) / 2}, nil // the handshake takes two
}

// greet gets a link its welcome, or closes it.
func (s *Site) greet(ctx context.Context, l *link, hello wire.Hello) (err error) {
	defer context.AfterFunc(ctx, l.Close)()
	hello.Site, hello.Listen, hello.Stored = s.ID, s.Listen, s.Stored(hello.Group.Name)
	if l.welcome, err = exchange(l.Conn, hello); err != nil {
		l.Close()
	}
	return err
}

func exchange(conn *transport.Conn, hello wire.Hello) (wire.Welcome, error) {
	if err := wire.Send(conn, wire.KindHello, hello); err != nil {
		return wire.Welcome{}, err
	}
	message, err := conn.Receive(wire.MaxControl, nil)
	if err != nil {
		return wire.Welcome{}, err
	}
	if message.Kind != wire.KindWelcome {
		return wire.Welcome{}, wire.Unexpected(message)
	}
	welcome, err := wire.Parse[wire.Welcome](message.Body)
	if err != nil {
		return wire.Welcome{}, err
	}
	return welcome, errors.Join(welcome.Layout.Check(), welcome.Check())
}

type countingConn struct {
	net.Conn
	sent *atomic.Int64
}

func (c countingConn) Write(data []byte) (int, error) {
	n, err := c.Conn.Write(data)
	c.sent.Add(int64(n))
	return n, err
}
