package image

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// Output is a raw image that is being written for a user. A file is sparse, and takes
// its name only once it is whole. A block device is written in place.
type Output struct {
	file      disk.File
	path      string
	partial   string // "" for a device
	overwrite bool
	sized     bool
	end       int64 // of what is written
}

// NewOutput begins an image at path, which must not exist unless overwrite is set.
func NewOutput(path string, overwrite bool) (*Output, error) {
	o := &Output{path: path, overwrite: overwrite}
	if _, err := os.Lstat(path); err == nil {
		if !overwrite {
			return nil, errExists(path)
		}
		if o.path, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
		if o.file, err = (disk.OS{}).Open(o.path, disk.Exclusive); err != nil {
			return nil, err
		}
		if info, err := o.file.Info(); err == nil && info.Sector != 0 {
			return o, nil
		}
		o.file.Close()
	}
	partial, err := os.CreateTemp(filepath.Dir(o.path), ".rmirror-partial-*")
	if err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer partial.Close()
	o.partial = partial.Name()
	if o.file, err = (disk.OS{}).Open(o.partial, disk.ReadWrite); err != nil {
		return nil, errors.Join(err, os.Remove(o.partial))
	}
	return o, nil
}

func errExists(path string) error {
	return fmt.Errorf("%s exists already; choose another name, or overwrite it with --force", path)
}

// Write adds data to an image of a size, after all data so far. What it skips is zeroes.
func (o *Output) Write(size, offset int64, data []byte) error {
	return o.explain(o.write(size, offset, data))
}

// explain names the user's path in an error, in place of the partial file's.
func (o *Output) explain(err error) error {
	if failure, named := errors.AsType[*fs.PathError](err); named {
		return fmt.Errorf("cannot write %s: %w", o.path, failure.Err)
	}
	return err
}

func (o *Output) write(size, offset int64, data []byte) error {
	if !o.sized {
		if err := o.file.Grow(size); err != nil {
			return err
		}
		o.sized = true
	}
	if o.partial == "" && offset > o.end {
		if err := o.file.Zero(block.Range{Offset: o.end, Length: offset - o.end}); err != nil {
			return err
		}
	}
	o.end = offset + int64(len(data))
	return o.file.Write(offset, data)
}

// Finish makes the image durable under its name.
func (o *Output) Finish(size int64) error {
	if err := o.Write(size, size, nil); err != nil {
		return err
	}
	if err := o.file.Sync(); err != nil || o.partial == "" {
		return o.explain(err)
	}
	if err := o.rename(); err != nil {
		return err
	}
	return disk.OS{}.SyncDir(filepath.Dir(o.path))
}

func (o *Output) rename() error {
	if !o.overwrite {
		err := unix.Renameat2(unix.AT_FDCWD, o.partial, unix.AT_FDCWD, o.path, unix.RENAME_NOREPLACE)
		if err == nil {
			return nil
		}
		// Some filesystems cannot refuse to replace.
		if _, statErr := os.Lstat(o.path); !errors.Is(statErr, fs.ErrNotExist) {
			return errExists(o.path)
		}
	}
	return os.Rename(o.partial, o.path)
}

// Discard closes the image, and deletes a file that is not finished.
func (o *Output) Discard() {
	o.file.Close()
	if o.partial != "" {
		_ = os.Remove(o.partial) // gone already if it was finished
	}
}
