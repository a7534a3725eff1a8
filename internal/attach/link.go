package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"rmirror/internal/devmapper"
	"rmirror/internal/kernelnbd"
	"rmirror/internal/nbd"
)

const (
	socketsPerDevice = 4
	serviceTimeout   = 5 * time.Second

	// outageTimeout is how long I/O waits for a daemon before it fails.
	outageTimeout = 7 * 24 * time.Hour
)

// source is where a device's data comes from.
type source struct {
	server      *nbd.Server
	open        func() (nbd.Export, error)
	baseTimeout time.Duration
	log         *slog.Logger
}

// link keeps one NBD device supplied with sockets. Each has a goroutine that
// serves it and then replaces it. They need no lock that is held during a change
// of the device's size or table, for such a change waits for their work.
type link struct {
	source
	device kernelnbd.Device
	ctx    context.Context // ends when the link is closed, or the device is lost
	cancel context.CancelFunc
	turn   sync.Mutex // see fence

	// mu is held to offer a socket and to disconnect.
	mu      sync.Mutex
	sockets [socketsPerDevice]*kernelnbd.Socket
	timeout time.Duration // the present request timeout
	calm    *time.Timer   // resets it
}

// connect takes back the device of a backend, or else makes one.
func (s source) connect(backend string, export nbd.Export) (*link, error) {
	devices, err := kernelnbd.Find(backend)
	if err != nil {
		return nil, err
	}
	for _, device := range devices {
		if err := checkFits(device, export); err != nil {
			return nil, err
		}
		if l, err := s.takeBack(device, export); !errors.Is(err, kernelnbd.ErrDisconnected) {
			return l, err
		}
	}
	device, sockets, err := kernelnbd.Connect(kernelnbd.Config{
		Backend:        backend,
		Size:           deviceSize(export),
		Sector:         sectorSize(export),
		Flags:          nbd.TransmissionFlags,
		Sockets:        socketsPerDevice,
		RequestTimeout: s.baseTimeout,
		OutageTimeout:  outageTimeout,
	})
	if err != nil {
		return nil, err
	}
	return s.start(device, sockets, export), nil
}

func (s source) takeBack(device kernelnbd.Device, export nbd.Export) (*link, error) {
	sockets, err := device.Reconnect(socketsPerDevice, s.baseTimeout)
	if err != nil {
		return nil, err
	}
	return s.start(device, sockets, export), nil
}

func (s source) start(device kernelnbd.Device, sockets []*kernelnbd.Socket, export nbd.Export) *link {
	l := &link{source: s, device: device, timeout: s.baseTimeout}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	copy(l.sockets[:], sockets)
	for slot, socket := range sockets {
		go l.keep(slot, socket, export)
	}
	return l
}

// keep serves one socket after another.
func (l *link) keep(slot int, socket *kernelnbd.Socket, export nbd.Export) {
	var retry backoff
	for {
		started, timeout := time.Now(), l.presentTimeout()
		l.server.ServeConn(socket.Conn, fence{export, &l.turn, socket.HungUp})
		if time.Since(started) >= l.baseTimeout {
			retry = backoff{}
			if !isDone(export) {
				l.lengthenTimeout(timeout)
			}
		}
		for replaced := false; !replaced; {
			if !retry.wait(l.ctx) {
				return
			}
			var err error
			socket, export, err = l.replace(slot)
			if replaced = err == nil; !replaced && slot == 0 && retry.isNews(err) {
				l.log.Warn("the device's I/O is paused", "error", err)
			}
		}
	}
}

// replace offers the kernel a socket. If the kernel has not yet seen the old one
// close, it declines: the new one then ends at once, and keep tries again.
func (l *link) replace(slot int) (*kernelnbd.Socket, nbd.Export, error) {
	export, err := l.open()
	if isFenced(err) {
		export, err = l.failing(l.device)
	}
	if err != nil {
		return nil, nil, err
	}
	if err := checkFits(l.device, export); err != nil {
		return nil, nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed() {
		return nil, nil, context.Canceled
	}
	sockets, err := l.device.Reconnect(1, l.timeout)
	if errors.Is(err, kernelnbd.ErrDisconnected) {
		l.log.Error("another program disconnected the device; attach the volume again", "device", l.device)
		l.stop()
		return nil, nil, context.Canceled
	} else if err != nil {
		return nil, nil, err
	}
	l.sockets[slot] = sockets[0]
	return sockets[0], export, nil
}

// awaitService waits a while for the kernel to have a working socket.
func (l *link) awaitService() error {
	ctx, cancel := context.WithTimeout(l.ctx, serviceTimeout)
	defer cancel()
	for retry := new(backoff); !l.served(); {
		if !retry.wait(ctx) {
			return errors.New("the kernel has not taken a new socket for the device")
		}
	}
	return nil
}

func (l *link) served() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.sockets[:], func(s *kernelnbd.Socket) bool { return !s.HungUp() })
}

// grow makes the device as large as an export, and returns the table that maps all of it.
func (l *link) grow(export nbd.Export) (table devmapper.Linear, err error) {
	if table.Device, err = l.device.Number(); err != nil {
		return table, err
	}
	if table.Size, err = l.device.Size(); err != nil {
		return table, err
	}
	if size := deviceSize(export); size > table.Size {
		table.Size, err = size, l.device.Resize(size)
	}
	return table, err
}

// disconnect ends the device, and closes the link.
func (l *link) disconnect() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.stop()
	return l.device.Disconnect()
}

// close leaves the device waiting for another link. The goroutines end once the
// export returns from their calls, which nbd.Server.Close waits for.
func (l *link) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stop()
}

func (l *link) closed() bool { return l.ctx.Err() != nil }

// stop needs mu.
func (l *link) stop() {
	l.cancel()
	for _, socket := range l.sockets {
		socket.Conn.Close()
	}
	if l.calm != nil {
		l.calm.Stop()
	}
}

func sectorSize(export nbd.Export) int { return max(export.Sector(), kernelnbd.MinSector) }

// deviceSize leaves out a last, partial sector.
func deviceSize(export nbd.Export) int64 { return export.Size() &^ int64(sectorSize(export)-1) }

// checkFits refuses to put a smaller volume under a device. Volumes never shrink,
// so it is not the one that the filesystem above knows.
func checkFits(device kernelnbd.Device, export nbd.Export) error {
	size, err := device.Size()
	if err == nil && size > export.Size() {
		err = fmt.Errorf("the volume has %d bytes, fewer than its device's %d; detach it and attach it again", export.Size(), size)
	}
	return err
}

func isDone(export nbd.Export) bool {
	select {
	case <-export.Done():
		return true
	default:
		return false
	}
}
