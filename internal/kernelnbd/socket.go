package kernelnbd

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Socket is the server's end of a connection to the kernel. There is no
// handshake on it: the first bytes are a request.
type Socket struct {
	// Conn is the standard library's own type, which alone can write many
	// buffers with one system call.
	Conn *net.UnixConn

	raw       syscall.RawConn
	kernelEnd int // open only until it has been offered
}

// HungUp reports whether the kernel has given the socket up, or Conn is closed.
// Requests may still be readable, but the kernel will send them again elsewhere.
func (s *Socket) HungUp() bool {
	alive := false
	_ = s.raw.Control(func(fd uintptr) { // fails only if Conn is closed
		for {
			events, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
			if !errors.Is(err, unix.EINTR) {
				alive = err == nil && events == 0
				return
			}
		}
	})
	return !alive
}

// offer makes sockets, and has give pass their other ends to the kernel. The
// kernel takes its own references, so a socket that it leaves is HungUp afterwards.
func offer(count int, give func([]*Socket) error) (sockets []*Socket, err error) {
	for len(sockets) < count && err == nil {
		var socket *Socket
		if socket, err = newSocket(); err == nil {
			sockets = append(sockets, socket)
		}
	}
	if err == nil {
		err = give(sockets)
	}
	for _, socket := range sockets {
		unix.Close(socket.kernelEnd)
	}
	if err != nil {
		closeAll(sockets)
		return nil, err
	}
	return sockets, nil
}

func newSocket() (*Socket, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	file := os.NewFile(uintptr(ends[0]), "nbd")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		unix.Close(ends[1])
		return nil, err
	}
	socket := &Socket{Conn: conn.(*net.UnixConn), kernelEnd: ends[1]}
	socket.raw, _ = socket.Conn.SyscallConn() // fails only for a nil connection
	return socket, nil
}

func closeAll(sockets []*Socket) {
	for _, socket := range sockets {
		socket.Conn.Close()
	}
}
