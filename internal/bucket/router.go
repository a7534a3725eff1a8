package bucket

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"rmirror/internal/backlog"
	"rmirror/internal/block"
	"rmirror/internal/bucketfs"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
)

// router is the site's filesystem. It passes what lies in the folder of a stored group
// to that group's bucketfs, but for the few names that stay on the local disk.
type router struct {
	bucket *Bucket

	turn   monitor.Turn
	mounts map[string]route // by the group's folder
}

// route is a mounted folder. One that the router has opened by itself, for reading, has a close.
type route struct {
	*bucketfs.FS
	close func()
}

func newRouter(b *Bucket) *router {
	return &router{bucket: b, turn: monitor.NewTurn(), mounts: map[string]route{}}
}

func isLocal(name string) bool {
	return store.IsLocal(name) || name == backlog.Folder || name == pendingName || name == PointerName
}

// PointerName is the file that a group on another local disk leaves in the site's folder.
const PointerName = "elsewhere"

// split divides a path into a group's folder, and the rest, which is "." for the folder itself.
func (r *router) split(path string) (dir, rest string, inGroup bool) {
	within, inSite := strings.CutPrefix(path, strings.TrimSuffix(r.bucket.Dir, "/"))
	_, below, found := strings.Cut(within, "/"+groupsName+"/")
	if !inSite || !found || within[0] != '/' {
		return "", "", false
	}
	name, rest, _ := strings.Cut(below, "/")
	return path[:len(path)-len(below)+len(name)], filepath.Clean(rest), true
}

// set mounts a folder, or with nil unmounts it.
func (r *router) set(dir string, fsys *bucketfs.FS) {
	r.turn.Take()
	defer r.turn.Done()
	if old := r.mounts[dir]; old.close != nil {
		old.close()
	}
	if delete(r.mounts, dir); fsys != nil {
		r.mounts[dir] = route{FS: fsys}
	}
}

func (r *router) close() {
	r.turn.Take()
	defer r.turn.Done()
	for dir, mount := range r.mounts {
		if delete(r.mounts, dir); mount.close != nil {
			mount.close()
		}
	}
}

// mounted returns the filesystem of a group's folder, or nil if the group is not stored.
func (r *router) mounted(dir string) (*bucketfs.FS, error) {
	r.turn.Take()
	defer r.turn.Done()
	if mount, found := r.mounts[dir]; found {
		return mount.FS, nil
	}
	b := r.bucket
	if stored, err := Holds(b.Local, dir); !stored {
		return nil, err
	}
	l, err := ledgerFile(b.Local, dir).Load()
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(b.ctx)
	folder, err := b.newGroup(l.Manifest.Group).openFolder(ctx, dir, disk.ReadOnly, l.Manifest, passerby{})
	if err != nil {
		stop()
		return nil, err
	}
	r.mounts[dir] = route{folder, func() { stop(); folder.Close() }}
	return folder, nil
}

// place is a path as one filesystem knows it.
type place struct {
	fs   disk.FS
	path string
}

func (r *router) resolve(path string) (place, error) {
	local := place{r.bucket.Local, path}
	dir, rest, inGroup := r.split(path)
	if first, _, _ := strings.Cut(rest, "/"); !inGroup || rest == "." || isLocal(first) {
		return local, nil
	}
	fsys, err := r.mounted(dir)
	if fsys == nil || r.isView(dir) && !fsys.Has(rest) {
		return local, err
	}
	return place{fsys, rest}, nil
}

// isView reports whether a group's folder is outside the site's own.
func (r *router) isView(dir string) bool {
	return filepath.Dir(dir) != filepath.Join(r.bucket.Dir, groupsName)
}

// top returns the filesystem that is mounted on a path itself, or nil.
func (r *router) top(path string) *bucketfs.FS {
	r.turn.Take()
	defer r.turn.Done()
	return r.mounts[path].FS
}

// leave closes what the router has opened in a folder that is about to go.
func (r *router) leave(path string) {
	if dir, rest, inGroup := r.split(path); inGroup && rest == "." {
		r.set(dir, nil)
	}
}

func (r *router) Open(path string, mode disk.Mode) (disk.File, error) {
	p, err := r.resolve(path)
	if err != nil {
		return nil, err
	}
	return p.fs.Open(p.path, mode)
}

func (r *router) Mkdir(path string) error {
	p, err := r.resolve(path)
	if err != nil {
		return err
	}
	return p.fs.Mkdir(p.path)
}

func (r *router) List(dir string) ([]string, error) {
	p, err := r.resolve(dir)
	if err != nil {
		return nil, err
	}
	names, err := p.fs.List(p.path)
	if top := r.top(dir); top != nil && err == nil {
		var more []string
		more, err = top.List(".")
		names = slices.Compact(slices.Sorted(slices.Values(append(names, more...))))
	}
	return names, err
}

func (r *router) Remove(path string) error {
	r.leave(path)
	p, err := r.resolve(path)
	if err != nil {
		return err
	}
	return p.fs.Remove(p.path)
}

func (r *router) SyncDir(dir string) error {
	p, err := r.resolve(dir)
	if top := r.top(dir); top != nil && err == nil {
		err = top.SyncDir(".")
	}
	if err != nil {
		return err
	}
	return p.fs.SyncDir(p.path)
}

func (r *router) Rename(from, to string) error { return r.move(from, to, disk.FS.Rename) }

func (r *router) Swap(from, to string) error { return r.move(from, to, disk.FS.Swap) }

func (r *router) move(from, to string, how func(fsys disk.FS, from, to string) error) error {
	r.leave(from)
	source, sourceErr := r.resolve(from)
	target, targetErr := r.resolve(to)
	switch {
	case sourceErr != nil || targetErr != nil:
		return errors.Join(sourceErr, targetErr)
	case source.fs == target.fs:
		return how(source.fs, source.path, target.path)
	case source.fs != r.bucket.Local:
		return &fs.PathError{Op: "rename", Path: from, Err: syscall.EXDEV}
	}
	return carryIn(source, target)
}

// carryIn moves a local file, such as a seed, into a stored group. Unlike a rename, it
// can leave a part of the file at the target.
func carryIn(from, to place) error {
	source, err := from.fs.Open(from.path, disk.ReadOnly)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := to.fs.Open(to.path, disk.Create)
	if err != nil {
		return err
	}
	defer target.Close()
	info, err := source.Info()
	if err != nil {
		return err
	}
	buffer := make([]byte, 256*block.Size)
	for offset := int64(0); ; offset += int64(len(buffer)) {
		if offset, err = source.SeekData(offset); err != nil {
			return err
		} else if offset >= info.Size {
			break
		}
		data := buffer[:min(int64(len(buffer)), info.Size-offset)]
		if err := disk.ReadPadded(source, data, offset); err != nil {
			return err
		}
		if err := target.Write(offset, data); err != nil {
			return err
		}
	}
	if err := errors.Join(target.Grow(info.Size), target.Sync()); err != nil {
		return err
	}
	return from.fs.Remove(from.path)
}
