// Package devmapper puts linear device-mapper devices over other devices, through
// the kernel's ioctls, on hosts with and without udev. A device is always
// addressed by its UUID, so another program's device of the same name is safe.
package devmapper

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

const (
	sectorSize = 512
	// loadAttempts bounds how often a signal may interrupt a change of table.
	loadAttempts = 10
)

var (
	// ErrNotFound means that there is no such device.
	ErrNotFound = errors.New("no such device-mapper device")
	// ErrBusy means that a device is open.
	ErrBusy = errors.New("the device is in use")
)

// Linear is a table that maps a device to the start of another.
type Linear struct {
	// Device is a major and minor number, as in stat(2).
	Device uint64
	// Size is in bytes, a multiple of 512.
	Size int64
}

// Device is a device as it was when it was looked up.
type Device struct {
	Name, UUID string
	// Number is the major and minor number, as in stat(2).
	Number uint64
	// Table is zero if the device has none, or one of another kind.
	Table     Linear
	Suspended bool
}

// ByUUID looks a device up.
func ByUUID(uuid string) (Device, error) { return lookUp(newMessage("", uuid)) }

// ByName looks a device up.
func ByName(name string) (Device, error) { return lookUp(newMessage(name, "")) }

func lookUp(m *message) (Device, error) {
	m.Flags = unix.DM_STATUS_TABLE_FLAG
	if err := m.call(unix.DM_TABLE_STATUS); errors.Is(err, unix.ENXIO) {
		return Device{}, ErrNotFound
	} else if err != nil {
		return Device{}, fmt.Errorf("ask device-mapper: %w", err)
	}
	return Device{
		Name:      unix.ByteSliceToString(m.Name[:]),
		UUID:      unix.ByteSliceToString(m.Uuid[:]),
		Number:    m.Dev,
		Table:     m.table(),
		Suspended: m.Flags&unix.DM_SUSPEND_FLAG != 0,
	}, nil
}

// Ensure makes the device with a UUID exist, run with a table, and have its node.
// It does only the steps that are missing, so it also finishes an interrupted call.
func Ensure(name, uuid string, table Linear) error {
	d, err := ByUUID(uuid)
	if errors.Is(err, ErrNotFound) {
		if err := newMessage(name, uuid).call(unix.DM_DEV_CREATE); err != nil {
			return fmt.Errorf("create %s: %w", Path(name), err)
		}
		d, err = ByUUID(uuid)
	}
	if err != nil {
		return err
	}
	if d.Table != table || d.Suspended {
		if err := d.load(table); err != nil {
			return fmt.Errorf("load the table of %s: %w", Path(d.Name), err)
		}
		d.awaitUdev(true)
	}
	return d.makeNode()
}

// load swaps the table. Resuming a running device that has a new table waiting
// suspends, swaps and resumes within one system call, so the caller's death cannot
// leave it suspended. The filesystem above is not frozen: that wait could not be
// interrupted, and a killed caller may be the very server that it waits for.
func (d Device) load(table Linear) (err error) {
	for range loadAttempts {
		load, resume := newMessage("", d.UUID), newMessage("", d.UUID)
		load.setTable(table)
		if err := load.call(unix.DM_TABLE_LOAD); err != nil {
			return err
		}
		resume.Flags, resume.Event_nr = unix.DM_SKIP_LOCKFS_FLAG, primarySource
		// Older kernels report a signal during the suspension as EINVAL.
		if err = resume.call(unix.DM_DEV_SUSPEND); !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.EINVAL) {
			break
		}
	}
	return err
}

// Remove removes the device and its node, or returns ErrBusy.
func (d Device) Remove() error {
	m := newMessage("", d.UUID)
	m.Event_nr = primarySource
	if err := m.call(unix.DM_DEV_REMOVE); errors.Is(err, unix.EBUSY) {
		return ErrBusy
	} else if err != nil {
		return fmt.Errorf("remove %s: %w", Path(d.Name), err)
	}
	d.awaitUdev(false)
	return RemoveStaleNode(d.Name)
}
