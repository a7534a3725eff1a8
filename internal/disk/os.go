package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"rmirror/internal/block"
)

// OS is the machine's own filesystem. What it creates is private to its owner.
type OS struct{}

// Open implements FS.
func (OS) Open(path string, mode Mode) (File, error) {
	if mode == Exclusive {
		return openExclusive(path)
	}
	flags := [...]int{ReadOnly: os.O_RDONLY, ReadWrite: os.O_RDWR, Create: os.O_RDWR | os.O_CREATE}[mode]
	file, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return nil, err
	}
	return osFile{file}, nil
}

// Mkdir implements FS.
func (OS) Mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// List implements FS.
func (OS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

// Remove implements FS.
func (OS) Remove(path string) error { return os.RemoveAll(path) }

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// Swap implements FS.
func (OS) Swap(from, to string) error {
	if unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_EXCHANGE) == nil {
		return nil
	}
	return os.Rename(from, to)
}

// SyncDir implements FS.
func (OS) SyncDir(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Sync(); err != nil {
		return fmt.Errorf("%w: %w", ErrSync, err)
	}
	return nil
}

type osFile struct{ *os.File }

// call runs a system call on the file, which cannot be closed meanwhile.
func (f osFile) call(operation string, run func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
			err = run(int(fd))
		}
	})
	if err = errors.Join(closed, err); err != nil {
		return &fs.PathError{Op: operation, Path: f.Name(), Err: err}
	}
	return nil
}

func (f osFile) Write(offset int64, pieces ...[]byte) error {
	const maxPieces = 1024 // the kernel's IOV_MAX
	for len(pieces) > 1 {
		var written int
		err := f.call("write", func(fd int) (err error) {
			written, err = unix.Pwritev(fd, pieces[:min(len(pieces), maxPieces)], offset)
			return err
		})
		if err != nil {
			return err
		}
		offset += int64(written)
		for len(pieces) > 0 && written >= len(pieces[0]) {
			written, pieces = written-len(pieces[0]), pieces[1:]
		}
		if written > 0 {
			pieces = append([][]byte{pieces[0][written:]}, pieces[1:]...)
		}
	}
	if len(pieces) == 0 {
		return nil
	}
	_, err := f.WriteAt(pieces[0], offset)
	return err
}

func (f osFile) allocate(operation string, mode uint32, r block.Range) error {
	return f.call(operation, func(fd int) error { return unix.Fallocate(fd, mode, r.Offset, r.Length) })
}

func unsupported(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL)
}

// Zero never discards: a discarded range of a device need not read as zeroes.
// On a device, punching a hole succeeds only if the result does.
func (f osFile) Zero(r block.Range) error {
	for _, mode := range []uint32{unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE} {
		if err := f.allocate("zero", mode|unix.FALLOC_FL_KEEP_SIZE, r); !unsupported(err) {
			return err
		}
	}
	zeroes := make([]byte, min(r.Length, 1<<20))
	for offset := r.Offset; offset < r.End(); {
		start, err := f.SeekData(offset)
		if err != nil || start >= r.End() {
			return err
		}
		length := min(r.End()-start, int64(len(zeroes)))
		if err := f.Write(start, zeroes[:length]); err != nil {
			return err
		}
		offset = start + length
	}
	return nil
}

func (f osFile) Reserve(r block.Range) error {
	if err := f.allocate("allocate", 0, r); !unsupported(err) {
		return err
	}
	return f.Grow(r.End())
}

func (f osFile) Grow(size int64) error {
	info, err := f.Info()
	switch {
	case err != nil || info.Size >= size:
		return err
	case info.Sector != 0:
		return fmt.Errorf("the device %s holds %d bytes, not %d; grow the device first", f.Name(), info.Size, size)
	}
	return f.Truncate(size)
}

func (f osFile) SeekData(offset int64) (int64, error) {
	start, err := f.Seek(offset, unix.SEEK_DATA)
	switch {
	case errors.Is(err, syscall.ENXIO):
		return NoData, nil
	case unsupported(err): // a device, which is data throughout
		return offset, nil
	}
	return start, err
}

func (f osFile) SeekHole(offset int64) (int64, error) {
	end, err := f.Seek(offset, unix.SEEK_HOLE)
	if errors.Is(err, syscall.ENXIO) || unsupported(err) {
		return NoData, nil
	}
	return max(end, offset+1), err // the data may have become a hole since it was found
}

func (f osFile) StartWriteback(r block.Range) {
	_ = f.call("write back", func(fd int) error { // the next Sync reports any failure
		return unix.SyncFileRange(fd, r.Offset, r.Length, unix.SYNC_FILE_RANGE_WRITE)
	})
}

func (f osFile) Sync() error {
	if err := f.call("sync", unix.Fdatasync); err != nil {
		return fmt.Errorf("%w: %w", ErrSync, err)
	}
	return nil
}

func (f osFile) Info() (Info, error) {
	stat, err := f.Stat()
	if err != nil {
		return Info{}, err
	}
	if stat.Mode().Type() == fs.ModeDevice {
		return f.deviceInfo(stat)
	}
	return Info{Size: stat.Size()}, nil
}
