package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"rmirror/internal/lobby"
)

const (
	// maxConnections bounds the clients that have chosen an export, over all listeners.
	maxConnections = 512
	// acceptPause is the wait after accept has run short of a resource.
	acceptPause = 50 * time.Millisecond
)

// Server serves a catalog's exports.
type Server struct {
	catalog          Catalog
	log              *slog.Logger
	memory           *memory
	handshakeTimeout time.Duration
	slots            chan struct{} // one element for each client that has chosen an export
	complaints       rate.Sometimes

	ctx  context.Context // ends at Close
	stop context.CancelFunc
	// mu guards clients, and keeps running from growing once ctx has ended.
	mu      sync.Mutex
	clients map[string]int // by export
	running sync.WaitGroup
	freed   sync.Once
}

// NewServer returns a server that has no listener yet.
func NewServer(catalog Catalog, log *slog.Logger) *Server {
	ctx, stop := context.WithCancel(context.Background())
	return &Server{
		catalog:          catalog,
		log:              log,
		memory:           newMemory(),
		handshakeTimeout: handshakeTimeout,
		slots:            make(chan struct{}, maxConnections),
		complaints:       rate.Sometimes{First: 10, Interval: 10 * time.Second},
		clients:          map[string]int{},
		ctx:              ctx,
		stop:             stop,
	}
}

// Serve accepts clients, and closes the listener when it returns. It returns nil
// once the listener or the server has been closed.
func (s *Server) Serve(l net.Listener) error { return s.ServeTLS(l, nil) }

// ServeTLS is Serve for clients that must start TLS first, unless config is nil.
func (s *Server) ServeTLS(l net.Listener, config *tls.Config) error {
	if !s.enter() {
		l.Close()
		return nil
	}
	defer s.running.Done()
	defer l.Close()
	defer context.AfterFunc(s.ctx, func() { l.Close() })()

	var strangers lobby.Lobby
	for {
		socket, err := l.Accept()
		switch {
		case err == nil:
			strangers.Enter(socket)
			s.running.Go(func() { s.ended(s.serveClient(socket, config, &strangers)) })
		case errors.Is(err, net.ErrClosed), s.ctx.Err() != nil:
			return nil
		case isOneOf(err, syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM):
			s.complain("cannot accept an NBD client for now", err)
			time.Sleep(acceptPause)
		default:
			return err
		}
	}
}

// ServeConn serves a socket that needs no handshake, as the kernel's do, with
// simple replies. It returns when the connection has ended, and closes the socket.
// Such sockets do not count towards the limit on connections.
func (s *Server) ServeConn(socket net.Conn, export Export) {
	if !s.enter() {
		socket.Close()
		return
	}
	defer s.running.Done()
	s.ended(transmit(s.ctx, socket, export, features{}, s.memory, s.log))
}

// Close closes all listeners and connections, leaving open requests unanswered.
// It waits for their goroutines, and so for every call into an export.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
	s.freed.Do(s.memory.free)
}

// enter adds the caller to running, unless the server is closed.
func (s *Server) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.running.Add(1)
	return true
}

var errTooManyClients = errors.New("the limit on connections is reached")

// takeSlot reports whether there is room for another client.
func (s *Server) takeSlot() bool {
	select {
	case s.slots <- struct{}{}:
		return true
	default:
		s.complain("refused an NBD client", errTooManyClients)
		return false
	}
}

func (s *Server) serveClient(socket net.Conn, config *tls.Config, strangers *lobby.Lobby) error {
	admitted := false
	defer func() {
		if admitted {
			<-s.slots
		}
	}()
	stopWatching := context.AfterFunc(s.ctx, func() { socket.Close() })
	h, err := negotiate(socket, door{s.catalog, s.handshakeTimeout, config, func() bool {
		admitted = s.takeSlot()
		return admitted
	}})
	stopWatching()
	strangers.Leave(socket)
	if err != nil {
		socket.Close()
		return err
	}
	s.count(h.exportName, 1)
	defer s.count(h.exportName, -1)
	return transmit(s.ctx, h.socket, h.export, h.agreed, s.memory, s.log.With("export", h.exportName))
}

func (s *Server) count(export string, change int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.clients[export] += change; s.clients[export] == 0 {
		delete(s.clients, export)
	}
}

// Clients returns the number of accepted connections that use an export.
func (s *Server) Clients(export string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clients[export]
}

// ended logs why a connection ended, unless that is routine.
func (s *Server) ended(err error) {
	if !isOneOf(err, io.EOF, ErrGone, context.Canceled, net.ErrClosed, syscall.ECONNRESET, syscall.EPIPE) {
		s.complain("dropped an NBD client", err)
	}
}

// complain logs what a client can cause at will, and so does it sparingly.
func (s *Server) complain(message string, err error) {
	s.complaints.Do(func() { s.log.Warn(message, "error", err) })
}

func isOneOf(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}
