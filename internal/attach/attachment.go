package attach

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"rmirror/internal/devmapper"
	"rmirror/internal/kernelnbd"
)

// probeTimeout is how long a device that is merely open is given to be closed.
// udev opens it briefly after every change.
const probeTimeout = 3 * time.Second

// attachment is one volume's pair of devices.
type attachment struct {
	source
	name  string // of the device-mapper device
	label string

	// mu is held to change the devices, which may wait for their I/O.
	mu       sync.Mutex
	entry    entry
	gone     bool // the entry has been dropped
	retrying bool

	// link is set under mu. Closing the manager reaches it without.
	link atomic.Pointer[link]
}

// raise does whatever is missing for the volume to have its devices, at its
// present size. It is the one way to attach, to take back and to grow.
func (a *attachment) raise(ctx context.Context) error {
	if err := prepareHost(); err != nil {
		return err
	}
	export, err := a.open()
	if isFenced(err) {
		return errors.Join(err, a.failRequests(ctx))
	} else if err != nil {
		return err
	}
	if deviceSize(export) == 0 {
		return fmt.Errorf("a block device needs at least %d bytes; extend the volume first", sectorSize(export))
	}
	if err := a.checkNameIsFree(); err != nil {
		return err
	}

	l := a.link.Load()
	if l == nil || l.closed() {
		if l, err = a.connect(a.label, export); err != nil {
			return err
		}
		a.setLink(ctx, l)
	}
	// Both of the next steps wait for the device's I/O.
	if err := l.awaitService(); err != nil {
		return err
	}
	table, err := l.grow(export)
	if err != nil {
		return err
	}
	return devmapper.Ensure(a.name, a.label, table)
}

func (a *attachment) setLink(ctx context.Context, l *link) {
	if a.link.Store(l); ctx.Err() != nil {
		l.close() // the manager may have closed without seeing it
	}
}

func (a *attachment) checkNameIsFree() error {
	switch owner, err := devmapper.ByName(a.name); {
	case errors.Is(err, devmapper.ErrNotFound):
		return nil
	case err == nil && owner.UUID != a.label:
		return fmt.Errorf("%s belongs to LVM, another site or another program (UUID %q); remove it there, or use other names",
			devmapper.Path(a.name), owner.UUID)
	default:
		return err
	}
}

// lower removes whatever there is of the devices. If they are in use it changes nothing.
func (a *attachment) lower() error {
	if err := a.removeMapping(); err != nil {
		return err
	}
	if l := a.link.Swap(nil); l != nil {
		if err := l.disconnect(); err != nil {
			return err
		}
	}
	left, err := kernelnbd.Find(a.label)
	for _, device := range left {
		err = errors.Join(err, device.Disconnect())
	}
	return err
}

func (a *attachment) removeMapping() error {
	if !devmapper.Loaded() {
		return nil
	}
	if err := checkPrivilege(); err != nil {
		return err
	}
	device, err := devmapper.ByUUID(a.label)
	if errors.Is(err, devmapper.ErrNotFound) {
		return devmapper.RemoveStaleNode(a.name)
	} else if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	path := devmapper.Path(device.Name)
	for retry := new(backoff); ; {
		if err := device.Remove(); !errors.Is(err, devmapper.ErrBusy) {
			return err
		}
		if mount := device.Mount(); mount != "" {
			return fmt.Errorf("%s is mounted at %q; unmount it first", path, mount)
		}
		if holder := device.Holder(); holder != "" {
			return fmt.Errorf("%s is in use by the device %s; remove that first", path, holder)
		}
		if !retry.wait(ctx) {
			return fmt.Errorf("%s is in use by a program, as swap or in a container; `fuser -v %[1]s` may tell which", path)
		}
	}
}
