// Package disk is all that rmirror asks of a filesystem, behind interfaces that a
// simulation can implement too.
package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"

	"rmirror/internal/block"
)

// Mode says how a file is opened.
type Mode int

// The ways to open a file.
const (
	ReadOnly Mode = iota
	ReadWrite
	// Create is ReadWrite, and makes an empty file if there is none.
	Create
	// Exclusive is ReadWrite for a user's file or block device. It refuses one
	// that is mounted or that another volume uses.
	Exclusive
)

// FS is a filesystem. A change to a folder survives power loss only once SyncDir
// has returned for that folder.
type FS interface {
	Open(path string, mode Mode) (File, error)
	// Mkdir makes one folder, unless it exists.
	Mkdir(path string) error
	// List returns the names in a folder, sorted.
	List(dir string) ([]string, error)
	// Remove removes a file, or a folder with its content, if it exists.
	Remove(path string) error
	Rename(from, to string) error
	// Swap puts from in the place of to, atomically. What was there gets from's
	// name, where the filesystem can do that.
	Swap(from, to string) error
	SyncDir(dir string) error
}

// File is an open file or block device, safe for concurrent use. A change to it
// survives power loss only once Sync has returned. A failed Sync may have dropped
// the changes while they are still readable, so they must be written again.
type File interface {
	io.ReaderAt
	io.Closer
	// Write stores the pieces one after another.
	Write(offset int64, pieces ...[]byte) error
	// Zero makes a range read as zeroes, and frees its space where it can.
	Zero(r block.Range) error
	// Reserve allocates space, so that writes to the range cannot run out of it.
	Reserve(r block.Range) error
	// Grow extends the file with a hole, unless it has that size already.
	Grow(size int64) error
	// SeekData returns the first byte at or after offset that is in no hole, or NoData.
	SeekData(offset int64) (int64, error)
	// SeekHole returns the end of the data at offset, which is after offset.
	SeekHole(offset int64) (int64, error)
	// StartWriteback asks for changes to be written out, and does not wait.
	StartWriteback(r block.Range)
	Sync() error
	Info() (Info, error)
}

// NoData is past the end of every file.
const NoData = 1 << 62

// Info describes a file or a block device.
type Info struct {
	Size int64
	// Sector is a block device's logical sector size, and 0 for a file.
	Sector int
	// Serial identifies a block device across reboots, if the kernel can.
	Serial string
}

// ErrDamaged is the cause of every error about stored data that fails its checks.
var ErrDamaged = errors.New("damaged")

// Damaged returns the error for a file that fails its checks.
func Damaged(path, format string, args ...any) error {
	return fmt.Errorf("%s is %w: %s", path, ErrDamaged, fmt.Sprintf(format, args...))
}

// ErrSync is the cause of every failed Sync.
var ErrSync = errors.New("changes may not have reached the disk")

// IsFull reports whether an operation failed only for want of room, and may be
// tried again. A failed Sync may never be, whatever its cause.
func IsFull(err error) bool {
	return (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && !errors.Is(err, ErrSync)
}

// IsMissing reports whether an error means that a file does not exist.
func IsMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// IsUnreadable reports whether a read has failed as it does on a bad sector, or on rot
// that the filesystem has noticed.
func IsUnreadable(err error) bool { return errors.Is(err, syscall.EIO) }

// MakeDir makes a folder that survives power loss.
func MakeDir(fsys FS, path string) error {
	if err := fsys.Mkdir(path); err != nil {
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}

// ReadPadded fills into from a file. What lies past its end reads as zeroes.
func ReadPadded(file io.ReaderAt, into []byte, offset int64) error {
	n, err := file.ReadAt(into, offset)
	if errors.Is(err, io.EOF) {
		clear(into[n:])
		return nil
	}
	return err
}
