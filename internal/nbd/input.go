package nbd

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"time"
)

const (
	// narrowSize holds a database's page, so that a lone one takes one system call.
	narrowSize = headerSize + 16<<10
	wideSize   = 256 << 10
	// wideTerm is how long a wide buffer is lent for.
	wideTerm = time.Second
)

// input buffers what a client sends. It owns a narrow buffer, and borrows a wide
// one whenever that proves too small, so an idle connection holds little.
type input struct {
	socket net.Conn
	memory *memory

	narrow [narrowSize]byte
	wide   loan
	// unread lies within one of the two buffers.
	unread []byte
	// crowded says that the last fill left no room.
	crowded bool
}

// fill waits for more bytes. Fewer than narrowSize must be unread. What take
// returned earlier is no longer valid.
func (in *input) fill() error {
	if in.crowded && in.wide.bytes == nil {
		if err := in.widen(); err != nil {
			return err
		}
	}
	buffer := in.wide.bytes
	if buffer == nil {
		buffer = in.narrow[:]
	}
	kept := copy(buffer, in.unread)
	n, err := in.socket.Read(buffer[kept:])
	in.unread = buffer[:kept+n]
	in.crowded = kept+n == len(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return in.shrink()
	}
	return err
}

func (in *input) widen() error {
	var lent bool
	if in.wide, lent = in.memory.inputs.tryBorrow(wideSize); !lent {
		return nil
	}
	return in.socket.SetReadDeadline(time.Now().Add(wideTerm))
}

// shrink goes back to the narrow buffer, which must have room for what is unread.
func (in *input) shrink() error {
	in.unread = in.narrow[:copy(in.narrow[:], in.unread)]
	in.wide.repay()
	in.wide, in.crowded = loan{}, false
	return in.socket.SetReadDeadline(time.Time{})
}

// take consumes up to length unread bytes.
func (in *input) take(length int64) []byte {
	n := min(length, int64(len(in.unread)))
	taken := in.unread[:n:n]
	in.unread = in.unread[n:]
	return taken
}

// discard skips a payload.
func (in *input) discard(length int64) error {
	for {
		if length -= int64(len(in.take(length))); length == 0 {
			return nil
		}
		if err := in.fill(); err != nil {
			return err
		}
	}
}

// receive reads a payload that is longer than what is unread into memory of its own.
func (in *input) receive(ctx context.Context, length int64) (loan, error) {
	payload, err := in.memory.borrow(ctx, length)
	if err != nil {
		return loan{}, err
	}
	rest := payload.bytes[copy(payload.bytes, in.take(length)):]
	err = in.memory.transfer(ctx, in.socket.SetReadDeadline, func() (int64, error) {
		n, err := io.ReadFull(in.socket, rest)
		rest = rest[n:]
		return int64(n), err
	})
	if err == nil {
		// Long writes come in runs, and less of the next is copied from a narrow buffer.
		err = in.shrink()
	}
	if err != nil {
		payload.repay()
		return loan{}, err
	}
	return payload, nil
}
