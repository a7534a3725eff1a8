package sim

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"rmirror/internal/disk"
)

// ErrKilled is what a process that has been killed gets from everything it tries.
var ErrKilled = errors.New("the process has been killed")

// Operation is a kind of call to a disk.
type Operation uint8

// The operations, as bits.
const (
	Read Operation = 1 << iota
	Write
	Sync
	SyncDir
	// Name changes a folder.
	Name
)

// Disk is a filesystem with a page cache. Power loss keeps any subset of the sectors,
// sizes and changes to folders that were not synced. After a failed sync, the pages
// stay readable but are never written, as on Linux. It is safe for concurrent use.
type Disk struct {
	seed     uint64
	syncTime time.Duration
	alarms   alarms

	mu      sync.Mutex
	root    *inode
	inodes  uint64
	process *Process
	full    bool
	trap    *Trap
}

// Trap is a fault that waits for one operation.
type Trap struct {
	// It lets Skip operations pass that are among On, and whose path holds Path.
	On   Operation
	Path string
	Skip int
	// Spring runs before the operation takes effect. If it returns an error, the operation fails with it.
	Spring func() error
}

// NewDisk returns an empty disk whose syncs take about syncTime.
func NewDisk(seed uint64, syncTime time.Duration) *Disk {
	d := &Disk{seed: seed, syncTime: syncTime}
	d.root = d.newInode(true)
	return d
}

func (d *Disk) newInode(isDir bool) *inode {
	d.inodes++
	if isDir {
		return &inode{number: d.inodes, entries: map[string]*inode{}, durableEntries: map[string]*inode{}}
	}
	return &inode{number: d.inodes, cached: map[int64]page{}, durable: map[int64]page{}, unsynced: map[int64][]page{}}
}

// Process is one program's access to a disk. It implements disk.FS.
type Process struct{ disk *Disk }

// Start kills the present process, if there is one, and returns the next.
func (d *Disk) Start() *Process {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.process = &Process{d}
	return d.process
}

// Kill kills the present process. The page cache survives.
func (d *Disk) Kill() { d.Start() }

// LosePower kills the present process, and empties the page cache.
func (d *Disk) LosePower() {
	d.mu.Lock()
	defer d.mu.Unlock()
	r := chance(d.seed)
	d.process = nil
	d.root.losePower(r, []float64{0, 0.2, 0.5, 0.9, 0.99}[r.IntN(5)])
}

// SetFull says whether the disk has no room.
func (d *Disk) SetFull(full bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = full
}

// SetTrap replaces the trap, which may be nil. It springs once.
func (d *Disk) SetTrap(trap *Trap) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.trap = trap
}

// Bytes returns the space that a file or a folder takes.
func (d *Disk) Bytes(name string) int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	if n := d.find(name); n != nil {
		return n.bytes()
	}
	return 0
}

// Rot flips one bit of a file, in the cache and on the platter.
func (d *Disk) Rot(name string, offset int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, index := d.find(name), offset/pageSize
	rotten := patch(n.cached[index], 0, nil)
	rotten[offset%pageSize] ^= 1
	n.cached[index], n.durable[index] = rotten, rotten
	delete(n.unsynced, index)
}

func (d *Disk) find(name string) *inode {
	n := d.root
	for part := range strings.SplitSeq(strings.Trim(name, "/"), "/") {
		if part != "" && n != nil {
			n = n.entries[part]
		}
	}
	return n
}

// do lets an operation take its time and meet the trap, and then runs it under the disk's lock.
func (p *Process) do(op Operation, name string, detail int64, effect func() error) error {
	fault := p.delay(op, name, detail)
	p.disk.mu.Lock()
	defer p.disk.mu.Unlock()
	switch {
	case p.disk.process != p:
		fault = ErrKilled
	case fault == nil:
		fault = effect()
	}
	if fault != nil {
		return &fs.PathError{Op: "access", Path: name, Err: fault}
	}
	return nil
}

func (p *Process) delay(op Operation, name string, detail int64) error {
	d, typical := p.disk, 20*time.Microsecond
	if op == Sync || op == SyncDir {
		typical = d.syncTime
	}
	sleep, release := d.alarms.reserve(around(chance(d.seed, uint64(op), uint64(len(name)), uint64(detail)), typical))
	time.Sleep(sleep)
	release()
	d.mu.Lock()
	trap, springs := d.trap, false
	if d.process == p && trap != nil && trap.On&op != 0 && strings.Contains(name, trap.Path) {
		if trap.Skip--; trap.Skip < 0 {
			d.trap, springs = nil, true
		}
	}
	d.mu.Unlock()
	if springs {
		return trap.Spring()
	}
	return nil
}

// inDir runs an operation on a name within its folder.
func (p *Process) inDir(op Operation, name string, effect func(dir *inode, base string) error) error {
	return p.do(op, name, 0, func() error {
		dir := p.disk.find(path.Dir(name))
		if dir == nil || !dir.isDir() {
			return syscall.ENOENT
		}
		return effect(dir, path.Base(name))
	})
}

func (d *Disk) create(dir *inode, base string, isDir bool) error {
	if dir.entries[base] != nil {
		return nil
	}
	if d.full {
		return syscall.ENOSPC
	}
	dir.change(map[string]*inode{base: d.newInode(isDir)})
	return nil
}

// Open implements disk.FS.
func (p *Process) Open(name string, mode disk.Mode) (disk.File, error) {
	f := &file{Process: p, name: name, writable: mode != disk.ReadOnly}
	op := map[bool]Operation{false: Read, true: Name}[mode == disk.Create]
	err := p.inDir(op, name, func(dir *inode, base string) (err error) {
		if mode == disk.Create {
			err = p.disk.create(dir, base, false)
		}
		if f.inode = dir.entries[base]; f.inode == nil && err == nil {
			err = syscall.ENOENT
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Mkdir implements disk.FS.
func (p *Process) Mkdir(name string) error {
	return p.inDir(Name, name, func(dir *inode, base string) error { return p.disk.create(dir, base, true) })
}

// List implements disk.FS.
func (p *Process) List(name string) (names []string, err error) {
	err = p.do(Read, name, 0, func() error {
		dir := p.disk.find(name)
		if dir == nil {
			return syscall.ENOENT
		}
		if !dir.isDir() {
			return syscall.ENOTDIR
		}
		names = slices.Sorted(maps.Keys(dir.entries))
		return nil
	})
	return names, err
}

// Remove implements disk.FS.
func (p *Process) Remove(name string) error {
	err := p.inDir(Name, name, func(dir *inode, base string) error {
		removeTree(dir, base)
		return nil
	})
	if disk.IsMissing(err) {
		return nil
	}
	return err
}

func removeTree(dir *inode, base string) {
	if n := dir.entries[base]; n != nil {
		for _, child := range slices.Sorted(maps.Keys(n.entries)) {
			removeTree(n, child)
		}
		dir.change(map[string]*inode{base: nil})
	}
}

// Rename implements disk.FS.
func (p *Process) Rename(from, to string) error { return p.move(from, to, false) }

// Swap implements disk.FS.
func (p *Process) Swap(from, to string) error { return p.move(from, to, true) }

func (p *Process) move(from, to string, swap bool) error {
	return p.inDir(Name, to, func(toDir *inode, base string) error {
		fromDir, moved := p.disk.find(path.Dir(from)), p.disk.find(from)
		if moved == nil {
			return syscall.ENOENT
		}
		left := map[string]*inode{path.Base(from): nil}
		if swap {
			left[path.Base(from)] = toDir.entries[base]
		}
		if fromDir != toDir {
			fromDir.change(left)
			left = map[string]*inode{}
		}
		left[base] = moved
		toDir.change(left)
		return nil
	})
}

// SyncDir implements disk.FS.
func (p *Process) SyncDir(name string) error {
	return asSyncError(p.do(SyncDir, name, 0, func() error {
		dir := p.disk.find(name)
		if dir == nil {
			return syscall.ENOENT
		}
		dir.durableEntries, dir.changes = maps.Clone(dir.entries), nil
		return nil
	}))
}
