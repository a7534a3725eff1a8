// Package backupd is the receiving end of a link: it accepts primaries, and commits
// their batches atomically.
//
// The daemon is its one caller. Its arguments are internal types, so other programs
// cannot receive a group.
package backupd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"rmirror/internal/block"
	"rmirror/internal/keyring"
	"rmirror/internal/lobby"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/wire"
	"rmirror/transport"
)

const (
	// helloTimeout bounds the wait for a hello, and lingerTimeout that for the
	// primary to read a refusal.
	helloTimeout, lingerTimeout = 10 * time.Second, 2 * time.Second
)

// Link is a primary that has proved the key and said hello.
type Link struct {
	conn *transport.Conn
	// Hello is what it said, and From where the connection comes from.
	Hello wire.Hello
	From  net.Addr
}

// Welcome accepts the hello.
func (l Link) Welcome(welcome wire.Welcome) error {
	return wire.Send(l.conn, wire.KindWelcome, welcome)
}

type server struct {
	keys      *keyring.Ring
	handle    func(Link) error
	log       *slog.Logger
	noise     rate.Sometimes
	strangers lobby.Lobby
}

// Serve calls handle for each primary that connects, until ctx ends. An error from
// handle is sent to the primary as a refusal.
func Serve(ctx context.Context, listener net.Listener, keys *keyring.Ring, log *slog.Logger, handle func(Link) error) {
	s := &server{keys: keys, handle: handle, log: log, noise: rate.Sometimes{Interval: time.Minute}}
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var links sync.WaitGroup
	defer links.Wait()
	for {
		raw, err := listener.Accept()
		if err == nil {
			s.strangers.Enter(raw)
			links.Go(func() { s.serve(ctx, raw) })
		} else if errors.Is(err, net.ErrClosed) || monitor.Sleep(ctx, 100*time.Millisecond) != nil {
			return
		}
	}
}

func (s *server) serve(ctx context.Context, raw net.Conn) {
	conn, err := transport.Server(ctx, raw, s.keys.Accepted()...)
	s.strangers.Leave(raw)
	if err != nil {
		if errors.Is(err, transport.ErrWrongKey) || errors.Is(err, transport.ErrVersion) {
			s.complain(raw, err)
		}
		return
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, conn.Close)()

	hello, err := awaitHello(conn)
	if err == nil {
		if err = s.keys.Guard(conn, hello.Group.Name); err != nil {
			s.complain(raw, fmt.Errorf("its key does not reach the group %s", hello.Group.Name))
		}
	}
	if err == nil {
		err = s.handle(Link{conn, hello, raw.RemoteAddr()})
	}
	if err != nil {
		refuse(conn, err)
	}
	// Closing with unread input would reset the connection, and could destroy the last message.
	defer time.AfterFunc(lingerTimeout, conn.Close).Stop()
	for err = nil; err == nil; {
		_, err = conn.Receive(transport.MaxMessage, nil)
	}
}

func (s *server) complain(raw net.Conn, reason error) {
	s.noise.Do(func() { s.log.Warn("refused a peer", "from", raw.RemoteAddr().String(), "reason", reason) })
}

func awaitHello(conn *transport.Conn) (wire.Hello, error) {
	defer time.AfterFunc(helloTimeout, conn.Close).Stop()
	message, err := conn.Receive(wire.MaxControl, nil)
	if err != nil {
		return wire.Hello{}, err
	}
	if message.Kind != wire.KindHello {
		return wire.Hello{}, wire.Unexpected(message)
	}
	hello, err := wire.Parse[wire.Hello](message.Body)
	if err != nil {
		return hello, err
	}
	return hello, errors.Join(block.CheckName(hello.Group.Name), hello.Check())
}

var bodyPool = sync.Pool{New: func() any { return new([]byte) }}

// receiveEach handles a link's messages until one fails. A body is valid only during the call.
func receiveEach(conn *transport.Conn, handle func(transport.Message) error) error {
	for {
		var body *[]byte
		message, err := conn.Receive(transport.MaxMessage, func(int) []byte {
			body = bodyPool.Get().(*[]byte)
			return *body
		})
		if err == nil {
			err = handle(message)
		}
		if err != nil {
			return err
		}
		if body != nil {
			*body = message.Body
			bodyPool.Put(body)
		}
	}
}

func refuse(conn *transport.Conn, err error) {
	// A stop or a change of role is no failure. The next link finds out what came of it.
	if errors.Is(err, errDisplaced) || errors.Is(err, store.ErrClosed) {
		conn.Close()
		return
	}
	refusal, isRefusal := errors.AsType[*wire.Refusal](err)
	if !isRefusal {
		refusal = wire.Refuse(wire.Failed, "%v", err)
	}
	defer time.AfterFunc(lingerTimeout, conn.Close).Stop()
	_ = wire.Send(conn, wire.KindRefusal, *refusal) // the link may be what failed
}
