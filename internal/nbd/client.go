package nbd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"rmirror/internal/block"
)

// maxZeroLength is what one request of a Client zeroes.
const maxZeroLength = 1 << 30

var errNotNBD = errors.New("the server does not follow the NBD protocol")

// Client is a connection that makes one request at a time. It is safe for
// concurrent use. A refused request's error wraps a syscall.Errno.
type Client struct {
	socket net.Conn
	size   int64

	mu   sync.Mutex // held for a request and its reply
	last cookie
}

// Dial connects to an export.
func Dial(network, address, export string) (*Client, error) {
	socket, err := net.DialTimeout(network, address, handshakeTimeout)
	if err != nil {
		return nil, err
	}
	c := &Client{socket: socket}
	if err := c.negotiate(export); err != nil {
		socket.Close()
		return nil, fmt.Errorf("open the NBD export %q: %w", export, err)
	}
	return c, nil
}

func (c *Client) negotiate(export string) error {
	if err := c.socket.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return err
	}
	greeting, err := readBytes(c.socket, 18)
	if err != nil {
		return err
	}
	if wire.Uint64(greeting) != magicGreeting || wire.Uint64(greeting[8:]) != magicOption {
		return errNotNBD
	}
	const infoRequests = 0
	choice := wire.AppendUint16(appendString(nil, export), infoRequests)
	if _, err := c.socket.Write(appendOption(wire.AppendUint32(nil, fixedNewstyle), optionGo, choice)); err != nil {
		return err
	}
	for {
		switch kind, data, err := readAnswer(c.socket); {
		case err != nil:
			return err
		case kind&refusal != 0:
			return fmt.Errorf("the server refused: %q", data)
		case kind == answerInfo && len(data) == 12 && wire.Uint16(data) == infoExport:
			c.size = int64(wire.Uint64(data[2:]))
		case kind == answerAck:
			return c.socket.SetDeadline(time.Time{})
		}
	}
}

// Size returns the size that the export had at Dial.
func (c *Client) Size() int64 { return c.size }

// ReadAt implements io.ReaderAt. The export ends at Size.
func (c *Client) ReadAt(into []byte, offset int64) (int, error) {
	length := max(0, min(int64(len(into)), c.size-offset))
	n, err := c.transfer(commandRead, into[:length], offset)
	if err == nil && n < len(into) {
		err = io.EOF
	}
	return n, err
}

// WriteAt implements io.WriterAt.
func (c *Client) WriteAt(data []byte, offset int64) (int, error) {
	return c.transfer(commandWrite, data, offset)
}

// Zero makes a range read as zeroes.
func (c *Client) Zero(offset, length int64) error {
	for done := int64(0); done < length; done += maxZeroLength {
		part := block.Range{Offset: offset + done, Length: min(length-done, maxZeroLength)}
		if err := c.do(request{command: commandWriteZeroes, Range: part}, nil); err != nil {
			return err
		}
	}
	return nil
}

// Flush makes durable every write that has been answered.
func (c *Client) Flush() error { return c.do(request{command: commandFlush}, nil) }

// Close disconnects without flushing. It interrupts a request in progress.
func (c *Client) Close() error {
	if c.mu.TryLock() {
		defer c.mu.Unlock()
		_, _ = c.socket.Write(request{command: commandDisconnect}.appendTo(nil)) // a courtesy
	}
	return c.socket.Close()
}

func (c *Client) transfer(direction command, data []byte, offset int64) (done int, err error) {
	for done < len(data) {
		part := data[done:min(len(data), done+maxPayload)]
		r := request{command: direction, Range: block.Range{Offset: offset + int64(done), Length: int64(len(part))}}
		if err := c.do(r, part); err != nil {
			return done, err
		}
		done += len(part)
	}
	return done, nil
}

func (c *Client) do(r request, data []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last++
	r.cookie = c.last
	verdict, err := c.exchange(r, data)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // io.EOF would mean the end of the export
	}
	if err != nil {
		c.socket.Close() // its stream may be out of step
		return fmt.Errorf("the NBD connection failed: %w", err)
	}
	if verdict != success {
		return fmt.Errorf("the NBD server answered: %w", syscall.Errno(verdict))
	}
	return nil
}

func (c *Client) exchange(r request, data []byte) (errno, error) {
	message := net.Buffers{r.appendTo(nil), data[:r.payloadSize()]}
	if _, err := message.WriteTo(c.socket); err != nil {
		return 0, err
	}
	header, err := readBytes(c.socket, simpleReplySize)
	if err != nil {
		return 0, err
	}
	if wire.Uint32(header) != magicSimpleReply || cookie(wire.Uint64(header[8:])) != r.cookie {
		return 0, errNotNBD
	}
	verdict := errno(wire.Uint32(header[4:]))
	if verdict == success && r.command == commandRead {
		_, err = io.ReadFull(c.socket, data)
	}
	return verdict, err
}
