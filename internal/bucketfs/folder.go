package bucketfs

import (
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

func failure(operation, name string, err error) error {
	if _, bare := err.(syscall.Errno); bare { //nolint:errorlint // any other error names its own object
		return &fs.PathError{Op: operation, Path: name, Err: err}
	}
	return err
}

// changeNames commits the record that plan returns, unless that has no kind.
func (f *FS) changeNames(operation, name string, plan func(*namespace) (record, error)) error {
	f.appending.Take()
	defer f.appending.Done()
	f.mu.Lock()
	r, err := plan(&f.names)
	f.mu.Unlock()
	if err == nil && r.kind != 0 {
		err = f.commit(r)
	}
	return failure(operation, name, err)
}

// freeNumber returns a number that no file has, and no block either. The caller holds mu.
func (f *FS) freeNumber() block.VolumeID {
	stored := f.stored.numbers()
	for number := f.names.newest; ; {
		number = number%lastNumber + 1
		whole := block.Span(number, 0, block.MaxVolumeSize)
		pending := slices.ContainsFunc(f.layers, func(l *Layer) bool { return l.written.First(whole) < whole.End })
		if f.names.files[number] == nil && !stored[number] && !pending {
			return number
		}
	}
}

// Open implements disk.FS.
func (f *FS) Open(name string, mode disk.Mode) (disk.File, error) {
	if mode == disk.Create {
		err := f.changeNames("create", name, func(n *namespace) (record, error) {
			if n.paths[name] != nil {
				return record{}, nil
			}
			return record{kind: create, path: name, extent: block.Extent{Start: block.At(f.freeNumber(), 0)}}, n.checkNew(name)
		})
		if err != nil {
			return nil, err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch node := f.names.paths[name]; {
	case node == nil:
		return nil, failure("open", name, syscall.ENOENT)
	case node.Number == 0:
		return nil, failure("open", name, syscall.EISDIR)
	default:
		node.users++
		return &file{fs: f, inode: node, name: name, writable: mode != disk.ReadOnly, measured: f.Measured(name)}, nil
	}
}

// Has reports whether a file or folder exists.
func (f *FS) Has(name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.names.paths[name] != nil
}

// Mkdir implements disk.FS.
func (f *FS) Mkdir(name string) error {
	return f.changeNames("mkdir", name, func(n *namespace) (record, error) {
		if n.paths[name] != nil {
			return record{}, nil
		}
		return record{kind: create, path: name}, n.checkNew(name)
	})
}

// List implements disk.FS.
func (f *FS) List(dir string) ([]string, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.names.list(dir), failure("list", dir, f.names.checkFolder(dir))
}

// Remove implements disk.FS.
func (f *FS) Remove(name string) error {
	return f.changeNames("remove", name, func(n *namespace) (record, error) {
		if n.paths[name] == nil {
			return record{}, nil
		}
		return record{kind: remove, path: name}, nil
	})
}

// Rename implements disk.FS.
func (f *FS) Rename(from, to string) error { return f.move(rename, from, to) }

// Swap implements disk.FS.
func (f *FS) Swap(from, to string) error { return f.move(swap, from, to) }

func (f *FS) move(how kind, from, to string) error {
	return f.changeNames("rename", from, func(n *namespace) (record, error) {
		switch {
		case n.paths[from] == nil:
			return record{}, syscall.ENOENT
		case strings.HasPrefix(to, from+"/") || strings.HasPrefix(from, to+"/"):
			return record{}, syscall.EINVAL
		}
		return record{kind: how, path: from, target: to}, n.checkFolder(path.Dir(to))
	})
}

// SyncDir implements disk.FS.
func (f *FS) SyncDir(dir string) error {
	f.mu.Lock()
	err := f.names.checkFolder(dir)
	f.mu.Unlock()
	if err != nil {
		return failure("sync", dir, err)
	}
	return f.Sync()
}

// Sync makes every change survive power loss.
func (f *FS) Sync() error {
	f.appending.Take()
	defer f.appending.Done()
	return f.checked(f.log.Sync())
}
