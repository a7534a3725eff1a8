// Package kernelnbd configures the kernel's NBD client, /dev/nbdN, over netlink.
//
// A device keeps its configuration when its sockets close. The kernel holds new
// requests until it is given another socket, and repeats an open request when
// that request's timer fires. It also gives up a socket on which a request has
// timed out, without regard to whether the server is still working on it.
package kernelnbd

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// MinSector is the smallest logical sector size, and the unit of sizes in sysfs.
const MinSector = 512

// ErrDisconnected means that a device has been disconnected, for good.
var ErrDisconnected = errors.New("it has been disconnected")

// Device is one connection of an NBD device. Its number may pass to another
// program, so every change first checks that the backend is still the same.
type Device struct {
	index   uint32
	backend string
}

// Config describes a new device.
type Config struct {
	// Backend identifies what is served. Find looks for it.
	Backend string
	// Size is a multiple of Sector, the logical sector size.
	Size   int64
	Sector int
	// Flags are the NBD protocol's transmission flags.
	Flags   uint16
	Sockets int
	// RequestTimeout is when a request is repeated, in whole seconds.
	RequestTimeout time.Duration
	// OutageTimeout is how long requests wait for a socket before they fail.
	OutageTimeout time.Duration
}

// Connect configures a free device. The kernel adds one if there is none.
func Connect(config Config) (Device, []*Socket, error) {
	d := Device{backend: config.Backend}
	sockets, err := offer(config.Sockets, func(sockets []*Socket) error {
		attributes := netlink.NewAttributeEncoder()
		attributes.String(attributeBackend, config.Backend)
		attributes.Uint64(attributeSize, uint64(config.Size))
		attributes.Uint64(attributeBlockSize, uint64(config.Sector))
		attributes.Uint64(attributeServerFlags, uint64(config.Flags))
		attributes.Uint64(attributeTimeout, seconds(config.RequestTimeout))
		attributes.Uint64(attributeDeadConnTimeout, seconds(config.OutageTimeout))
		encodeSockets(attributes, sockets)
		response, err := call(commandConnect, attributes)
		if err != nil {
			return fmt.Errorf("the kernel has no NBD device to give (%w); detach another volume, or see dmesg for the reason", err)
		}
		d.index, err = decodeIndex(response)
		return err
	})
	if err != nil {
		return Device{}, nil, err
	}
	if err = d.check(); errors.Is(err, ErrDisconnected) {
		err = errors.New("this kernel cannot label NBD devices; use Linux 5.14 or later")
	}
	if err != nil {
		closeAll(sockets)
		return Device{}, nil, errors.Join(err, d.disconnect())
	}
	return d, sockets, nil
}

// Find returns the devices of a backend. One that has been disconnected is among
// them for as long as anything holds it open.
func Find(backend string) ([]Device, error) {
	disks, err := os.ReadDir("/sys/block")
	if err != nil {
		return nil, err
	}
	var found []Device
	for _, disk := range disks {
		d := Device{backend: backend}
		if _, err := fmt.Sscanf(disk.Name(), "nbd%d", &d.index); err != nil {
			continue
		}
		if err := d.check(); err == nil {
			found = append(found, d)
		} else if !errors.Is(err, ErrDisconnected) {
			return nil, err
		}
	}
	return found, nil
}

func (d Device) String() string { return fmt.Sprintf("nbd%d", d.index) }

// Number returns the device's major and minor number, as stat(2) does.
func (d Device) Number() (uint64, error) {
	text, err := d.attribute("dev")
	if err != nil {
		return 0, err
	}
	var major, minor uint32
	_, err = fmt.Sscanf(text, "%d:%d", &major, &minor)
	return unix.Mkdev(major, minor), err
}

// Size returns the device's size in bytes.
func (d Device) Size() (int64, error) {
	text, err := d.attribute("size")
	if err != nil {
		return 0, err
	}
	sectors, err := strconv.ParseInt(text, 10, 64)
	return sectors * MinSector, err
}

// Reconnect offers sockets in place of dead ones. The kernel reports success even
// if it has no use for some, or any: those are HungUp.
func (d Device) Reconnect(count int, requestTimeout time.Duration) ([]*Socket, error) {
	return offer(count, func(sockets []*Socket) error {
		attributes := d.identify()
		attributes.Uint64(attributeTimeout, seconds(requestTimeout))
		encodeSockets(attributes, sockets)
		return d.reconfigure(attributes)
	})
}

// SetRequestTimeout changes the timer of the requests that are yet to start.
func (d Device) SetRequestTimeout(timeout time.Duration) error {
	attributes := d.identify()
	attributes.Uint64(attributeTimeout, seconds(timeout))
	return d.reconfigure(attributes)
}

// Resize must be called only while the device is being served: newer kernels wait
// for its open requests, and accept no socket meanwhile.
func (d Device) Resize(size int64) error {
	attributes := d.identify()
	attributes.Uint64(attributeSize, uint64(size))
	return d.reconfigure(attributes)
}

// Disconnect fails the device's open requests, and frees it once nothing holds it open.
func (d Device) Disconnect() error {
	if err := d.check(); errors.Is(err, ErrDisconnected) {
		return nil
	} else if err != nil {
		return err
	}
	if err := d.disconnect(); err != nil {
		return err
	}
	// udev may be probing it. Give it a moment, so that Find soon finds nothing.
	for deadline := time.Now().Add(2 * time.Second); d.check() == nil && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	return nil
}

func (d Device) disconnect() error {
	if _, err := call(commandDisconnect, d.identify()); err != nil {
		return fmt.Errorf("disconnect %s: %w", d, err)
	}
	return nil
}

func (d Device) reconfigure(attributes *netlink.AttributeEncoder) error {
	err := d.check()
	if err == nil {
		_, err = call(commandReconfigure, attributes)
	}
	if errors.Is(err, unix.EINVAL) {
		err = ErrDisconnected
	}
	if err != nil {
		return fmt.Errorf("reconfigure %s: %w", d, err)
	}
	return nil
}

func (d Device) identify() *netlink.AttributeEncoder {
	attributes := netlink.NewAttributeEncoder()
	attributes.Uint32(attributeIndex, d.index)
	attributes.String(attributeBackend, d.backend)
	return attributes
}

// check returns ErrDisconnected unless the device still has its backend.
func (d Device) check() error {
	backend, err := d.attribute("backend")
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) || err == nil && backend != d.backend {
		return ErrDisconnected
	}
	return err
}

func (d Device) attribute(name string) (string, error) {
	text, err := os.ReadFile(filepath.Join("/sys/block", d.String(), name))
	return strings.TrimSuffix(string(text), "\n"), err
}
