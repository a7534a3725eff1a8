// Package cow holds one state of a group still while its images move on, by
// copying each block aside before its first overwrite.
package cow

import (
	"errors"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/image"
	"rmirror/internal/monitor"
)

// Layer is the old content of the blocks that have changed. It reads as the images
// did when it was made. It is safe for concurrent use.
//
// Its folder has a sparse image for each volume that has changed. A durable layer
// also has an index, which names a block only once the block's copy is on disk.
type Layer struct {
	fs     disk.FS
	dir    string
	layout block.Layout
	live   *image.Folder

	turn   monitor.Turn
	copies *image.Folder
	copied block.Set
	only   *block.Set // unless nil, no other block is ever read
	index  *index     // nil unless it is durable
}

// New returns a layer that lasts until Discard or the end of the process. It
// touches the disk only once a block changes. It owns only, which may be nil.
func New(fsys disk.FS, dir string, layout block.Layout, live *image.Folder, only *block.Set) *Layer {
	return &Layer{fs: fsys, dir: dir, layout: layout, live: live, only: only,
		turn: monitor.NewTurn(), copies: image.NewFolder(fsys, dir)}
}

func newDurable(fsys disk.FS, dir string, layout block.Layout, live *image.Folder) *Layer {
	l := New(fsys, dir, layout, live, nil)
	l.index = newIndex(fsys, dir)
	return l
}

// Create makes a durable layer. The images must be durable as they are.
func Create(fsys disk.FS, dir string, layout block.Layout, live *image.Folder) (*Layer, error) {
	if err := disk.MakeDir(fsys, dir); err != nil {
		return nil, err
	}
	l := newDurable(fsys, dir, layout, live)
	return l, l.index.create()
}

// Open opens a durable layer.
func Open(fsys disk.FS, dir string, layout block.Layout, live *image.Folder, mode disk.Mode) (*Layer, error) {
	l := newDurable(fsys, dir, layout, live)
	if err := l.load(mode); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *Layer) load(mode disk.Mode) error {
	if err := l.index.load(&l.copied); err != nil {
		return err
	}
	for _, volume := range l.layout.Volumes {
		if held, _ := l.copied.Split(volume.Extent()); len(held) == 0 {
			continue
		}
		if err := l.copies.Open(volume.ID, mode); err != nil {
			return err
		}
		if err := l.copies.Expect(volume); err != nil {
			return err
		}
	}
	if mode == disk.ReadOnly {
		return nil
	}
	return l.index.base.Settle()
}

// Close closes the layer's files.
func (l *Layer) Close() { l.copies.Close() }

// Discard closes the layer and deletes it.
func (l *Layer) Discard() error {
	l.turn.Take()
	defer l.turn.Done()
	l.Close()
	l.only, l.index = new(block.Set), nil
	return l.fs.Remove(l.dir)
}

// Changed returns the blocks that have been copied aside.
func (l *Layer) Changed() *block.Set {
	l.turn.Take()
	defer l.turn.Done()
	return l.copied.Clone()
}

// Preserve copies aside what the extents hold, unless it has. They may be
// overwritten once it has returned, and in a durable layer once Commit has too.
func (l *Layer) Preserve(extents []block.Extent) error {
	l.turn.Take()
	defer l.turn.Done()
	var buffer []byte
	for _, e := range extents {
		wanted := []block.Extent{l.layout.Clip(e)}
		if l.only != nil {
			wanted, _ = l.only.Split(wanted[0])
		}
		for _, e := range wanted {
			_, lacking := l.copied.Split(e)
			for _, e := range lacking {
				if buffer == nil {
					buffer = make([]byte, 256<<10)
				}
				if err := l.copy(e, buffer); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (l *Layer) copy(e block.Extent, buffer []byte) error {
	volume, _ := l.layout.ByID(e.Start.Volume())
	if !l.copies.Has(volume.ID) {
		if err := addImage(l.fs, l.dir, l.copies, volume, l.index != nil); err != nil {
			return err
		}
	}
	err := block.Scan(l.live, e, buffer, func(piece block.Extent, data []byte) (bool, error) {
		for run, data := range block.NonZero(piece.Start, data) {
			if err := l.copies.Write(run, data); err != nil {
				return false, err
			}
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	if l.copied.Add(e); l.index != nil {
		l.index.add(e)
	}
	return nil
}

// addImage makes an empty image in a folder, and if durable makes its name so.
func addImage(fsys disk.FS, dir string, images *image.Folder, volume block.Volume, durable bool) error {
	if err := fsys.Mkdir(dir); err != nil {
		return err
	}
	if err := images.Open(volume.ID, disk.Create); err != nil {
		return err
	}
	err := images.Grow(volume)
	if err == nil && durable {
		err = fsys.SyncDir(dir)
	}
	if err != nil {
		_ = images.Remove(volume.ID) // so that the next try starts again
	}
	return err
}

// Commit makes what a durable layer has preserved survive power loss.
func (l *Layer) Commit() error {
	l.turn.Take()
	defer l.turn.Done()
	if l.index == nil || !l.index.unsaved {
		return nil
	}
	if err := l.copies.Sync(l.copies.IDs()...); err != nil {
		return err
	}
	return l.index.save(&l.copied)
}

// ReadBlocks implements block.Reader. Holding the turn keeps a block that has not
// been copied from being overwritten while it is read.
func (l *Layer) ReadBlocks(into []byte, start block.Address) error {
	l.turn.Take()
	defer l.turn.Done()
	held, lacking := l.copied.Split(block.Extent{Start: start, End: start + block.Address(len(into)/block.Size)})
	return errors.Join(readExtents(l.copies, held, into, start), readExtents(l.live, lacking, into, start))
}

// readExtents reads extents into their places in a buffer for the blocks from start on.
func readExtents(from block.Reader, extents []block.Extent, into []byte, start block.Address) error {
	for _, e := range extents {
		if err := from.ReadBlocks(into[(e.Start-start)*block.Size:][:e.Bytes()], e.Start); err != nil {
			return err
		}
	}
	return nil
}

// FirstData implements block.View.
func (l *Layer) FirstData(e block.Extent) (first block.Address, err error) {
	l.turn.Take()
	defer l.turn.Done()
	if e.End, err = l.copies.FirstData(e); err != nil {
		return 0, err
	}
	return l.live.FirstData(e)
}
