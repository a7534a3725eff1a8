package nbd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const (
	// maxTLSHandshake bounds what a client may send before it has proved who it is.
	maxTLSHandshake = 32 << 10
	// farewellTimeout bounds the wait to tell a client that the connection ends.
	farewellTimeout = 100 * time.Millisecond
)

var errTLSRequired = errors.New("this server needs TLS and a client certificate; use an nbds:// URI")

// answerBeforeTLS is answerOption on a listener that insists on TLS, until that has begun.
func (h *handshake) answerBeforeTLS(data []byte) error {
	switch {
	case h.option == optionExportName:
		return errTLSRequired
	case h.option != optionStartTLS:
		h.refuse(refusalNeedsTLS, errTLSRequired.Error())
	case len(data) > 0:
		h.refuseMalformed()
	default:
		h.answer(answerAck, nil)
		if err := h.out.Flush(); err != nil {
			return err
		}
		return h.startTLS()
	}
	return nil
}

func (h *handshake) startTLS() error {
	beneath := &carrier{Conn: h.socket, allowance: maxTLSHandshake}
	socket := &tlsSocket{tls.Server(beneath, h.tls), beneath}
	if err := socket.Handshake(); err != nil {
		return fmt.Errorf("TLS: %w", err)
	}
	beneath.trusted = true
	h.socket, h.secured = socket, true
	h.out.Reset(socket)
	return nil
}

// tlsSocket is a socket under TLS that behaves as a plain one does.
type tlsSocket struct {
	*tls.Conn
	beneath *carrier
}

// Read keeps the end of the stream for the next call, so that the last requests are served.
func (s *tlsSocket) Read(into []byte) (int, error) {
	n, err := s.Conn.Read(into)
	if n > 0 {
		return n, nil
	}
	return 0, err
}

// Close does not wait long for a client that has stopped reading.
func (s *tlsSocket) Close() error {
	defer time.AfterFunc(farewellTimeout, func() { s.beneath.Close() }).Stop()
	return s.Conn.Close()
}

// carrier is the socket beneath TLS. A TLS write cannot be resumed after a timeout, so
// it is here that a slow client is judged, and the write goes on.
type carrier struct {
	net.Conn
	trusted   bool
	allowance int // bytes to read, until trusted

	// judge returns why a client that took so few bytes by the deadline must go, or the
	// next deadline. While it is nil, a timeout is final.
	judge func(moved int64) (time.Time, error)
	moved atomic.Int64 // since the deadline was set
}

func (c *carrier) Read(into []byte) (int, error) {
	if c.trusted {
		return c.Conn.Read(into)
	}
	if c.allowance == 0 {
		return 0, fmt.Errorf("the client's handshake is over the limit of %d bytes", maxTLSHandshake)
	}
	n, err := c.Conn.Read(into[:min(len(into), c.allowance)])
	c.allowance -= n
	return n, err
}

func (c *carrier) SetWriteDeadline(deadline time.Time) error {
	c.moved.Store(0)
	return c.Conn.SetWriteDeadline(deadline)
}

func (c *carrier) Write(data []byte) (done int, err error) {
	for {
		n, err := c.Conn.Write(data[done:])
		done += n
		moved := c.moved.Add(int64(n))
		if c.judge == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, err
		}
		deadline, err := c.judge(moved)
		if err == nil {
			err = c.SetWriteDeadline(deadline)
		}
		if err != nil {
			return done, err
		}
	}
}
