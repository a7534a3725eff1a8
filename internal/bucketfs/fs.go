// Package bucketfs is a folder of sparse files whose blocks are in a bucket, under a
// local log of the changes since. It implements disk.FS, with paths relative to itself.
//
//	active layer   takes the changes, each of which is a record in the log
//	frozen layers  wait to be stored, oldest first
//	base           a version of the folder in the bucket
//
// A read takes each block from the first of these that has it. All files share one
// space of addresses, in which a file's number takes the place of a volume's.
package bucketfs

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/bucketlog"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
)

// Tree is one version of a folder.
type Tree struct {
	Names
	Blocks bucketpack.Root `json:"blocks"`
}

// Room is the disk space that the logs of a site share.
type Room struct {
	Bytes int64
	used  atomic.Int64
}

// Share is one log's part of a Room. It lasts while the folder is closed, as the log does.
type Share struct {
	*Room
	own atomic.Int64
}

// Set says how much the log takes.
func (s *Share) Set(bytes int64) { s.used.Add(bytes - s.own.Swap(bytes)) }

// Own returns what Set said.
func (s *Share) Own() int64 { return s.own.Load() }

// least is what a log may always take, so that a group only ever waits for itself.
func (r *Room) least() int64 { return min(r.Bytes/16, 1<<20) }

func (s *Share) full() bool { return s.used.Load() >= s.Bytes && s.Own() >= s.least() }

// Owner is whoever keeps a folder open.
type Owner interface {
	// Pressed is called when Pressure may have risen.
	Pressed()
	// Failed is called when the log takes no more changes until the folder is opened again.
	Failed(cause error)
}

// Options says where a folder is.
type Options struct {
	// Dir is the log's folder on Local.
	Local disk.FS
	Dir   string
	Mode  disk.Mode
	Share *Share
	Shelf *bucketpack.Shelf
	// Base holds the log's segments up to Through.
	Base    Tree
	Through bucketlog.Number
	Owner   Owner
	// Explain may find a better reason for an error that says an object is damaged.
	Explain func(error) error
	// Written is told of each write to a file that Measured chose when it was opened.
	Measured func(path string) bool
	Written  func(block.Extent)
}

// FS is an open folder. It is safe for concurrent use.
type FS struct {
	Options
	ctx context.Context
	log *bucketlog.Log
	// appending orders the log, and is needed, with mu, to change the names or the active layer.
	appending monitor.Turn

	mu     monitor.Monitor
	names  namespace
	layers []*Layer // the last is the active one
	base   *bucketpack.Map
	// stored has the files of the base, and sealed is the last segment of the frozen layers.
	stored Names
	sealed bucketlog.Number
	// blocked counts the writers that wait for room, and setbacks the calls of Stuck.
	blocked, setbacks int
	setback           error
}

// Open opens a folder. Once ctx ends, whatever would wait for the bucket fails.
func Open(ctx context.Context, o Options) (f *FS, err error) {
	const largestSegment = 16 << 20
	f = &FS{
		Options: o, ctx: ctx, appending: monitor.NewTurn(), names: newNamespace(o.Base.Names),
		layers: []*Layer{newLayer()}, base: o.Shelf.Open(o.Base.Blocks), stored: o.Base.Names, sealed: o.Through,
	}
	f.log, err = bucketlog.Open(o.Local, o.Dir, o.Mode, o.Through, min(o.Share.Bytes/4, largestSegment), f.apply)
	if err != nil {
		return nil, err
	}
	if f.names.dropUnused() {
		f.active().unlogged = true
	}
	if o.Mode != disk.ReadOnly {
		f.account()
	}
	return f, nil
}

// Close closes the log, without syncing it. Open's context must have ended.
func (f *FS) Close() {
	f.appending.Take()
	defer f.appending.Done()
	f.log.Close()
}

// checked tells the owner of an error of the log, unless that can be tried again.
func (f *FS) checked(err error) error {
	if err != nil && !disk.IsFull(err) {
		f.Owner.Failed(err)
	}
	return err
}

// active returns the layer that takes changes. The caller holds mu.
func (f *FS) active() *Layer { return f.layers[len(f.layers)-1] }

// account brings the share up to date. The caller holds mu.
func (f *FS) account() {
	bytes, _ := f.log.After(0)
	f.Share.Set(bytes)
}

// Pressure is how much the log needs to be stored.
type Pressure int

// The pressures.
const (
	Relaxed Pressure = iota
	// Crowded asks for the active layer to be stored before room runs out.
	Crowded
	// Blocked means that a writer waits.
	Blocked
)

// Pressure returns the present pressure.
func (f *FS) Pressure() Pressure {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pressure()
}

func (f *FS) pressure() Pressure {
	const largestLayer = 128 << 20
	room := f.Share.Room
	switch active, _ := f.log.After(f.sealed); {
	case f.blocked > 0 && f.Share.Own() >= room.least():
		return Blocked
	case active >= min(room.Bytes/3, largestLayer), active >= 4*room.least() && room.used.Load() >= room.Bytes/4*3:
		return Crowded
	}
	return Relaxed
}

// awaitRoom returns once the log may grow, or the next attempt to shorten it has failed.
func (f *FS) awaitRoom() error {
	if !f.Share.full() {
		return nil
	}
	var setbacks int
	f.mu.Update(func() { f.blocked, setbacks = f.blocked+1, f.setbacks })
	f.Owner.Pressed()
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.mu.Await(f.ctx, func() bool { return !f.Share.full() || f.setbacks != setbacks })
	if f.blocked--; err == nil && f.setbacks != setbacks {
		err = fmt.Errorf("the cache is full, and cannot be emptied: %w", f.setback)
	}
	return err
}

// Stuck says that an attempt to store the log has failed. Writers that wait for it fail too.
func (f *FS) Stuck(cause error) { f.mu.Update(func() { f.setbacks, f.setback = f.setbacks+1, cause }) }

// PendingSince returns when the oldest change after a segment was made, or zero if there is none.
func (f *FS) PendingSince(through bucketlog.Number) time.Time {
	_, begun := f.log.After(through)
	return begun
}
