package bucketfs

import (
	"cmp"
	"context"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/bucketlog"
	"rmirror/internal/bucketpack"
)

// Changed reports whether anything has happened since the last Freeze.
func (f *FS) Changed() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	logged, _ := f.log.After(f.sealed)
	return logged > 0 || f.active().unlogged
}

// Freeze ends the active layer, durably, and returns it.
func (f *FS) Freeze() (*Layer, error) {
	f.appending.Take()
	defer f.appending.Done()
	through, err := f.log.Seal()
	if err != nil {
		return nil, f.checked(err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	l := f.active()
	l.Through, l.Names = through, f.names.snapshot()
	f.layers, f.sealed = append(f.layers, newLayer()), through
	return l, nil
}

// Map returns the blocks of the base.
func (f *FS) Map() *bucketpack.Map {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.base
}

// Upload is a version of the folder whose objects are stored.
type Upload struct {
	Map *bucketpack.Map
	// Dropped has the objects of the base that it does not need.
	Dropped []bucketpack.ObjectID
	// Bytes is the blocks that it has taken from the log. Those of measured files that
	// have replaced cold blocks are ColdBytes, and those that have replaced none NewBytes.
	Bytes, ColdBytes, NewBytes int64
}

// Upload stores the frozen layers up to one. The folder stays as it is until Advance.
// One goroutine at a time may use the two.
func (f *FS) Upload(ctx context.Context, last *Layer, serial bucketpack.Serial) (u Upload, err error) {
	f.mu.Lock()
	layers, base, stored := slices.Clone(f.layers[:slices.Index(f.layers, last)+1]), f.base, f.stored
	f.mu.Unlock()
	change, err := base.Change(ctx, serial)
	if err != nil {
		return u, err
	}
	defer change.Close()

	measured := map[block.VolumeID]bool{}
	for _, e := range last.Names.Entries {
		measured[e.Number] = f.Measured(e.Path)
	}
	change.Replaced = func(at block.Address, tier bucketpack.Tier, existed bool) {
		switch {
		case !measured[at.Volume()]:
		case !existed:
			u.NewBytes += block.Size
		case tier == bucketpack.Cold:
			u.ColdBytes += block.Size
		}
	}
	files := last.Names.numbers()
	change.Zero(zeroed(layers, stored, files)...)
	if u.Bytes, err = f.copyBlocks(change, surviving(layers, files)); err == nil {
		u.Map, u.Dropped, err = change.Commit()
	}
	return u, err
}

// zeroed returns what some layers have zeroed in the files that remain, and all of
// each stored file that does not.
func zeroed(layers []*Layer, stored Names, files map[block.VolumeID]bool) (extents []block.Extent) {
	var all block.Set
	for _, l := range layers {
		all.Merge(&l.zeroed)
	}
	for e := range all.All() {
		if files[e.Start.Volume()] {
			extents = append(extents, e)
		}
	}
	for number := range stored.numbers() {
		if !files[number] {
			extents = append(extents, block.Span(number, 0, block.MaxVolumeSize))
		}
	}
	slices.SortFunc(extents, func(a, b block.Extent) int { return cmp.Compare(a.Start, b.Start) })
	return extents
}

// surviving returns the blocks that some layers leave in the files, as they were written.
func surviving(layers []*Layer, files map[block.VolumeID]bool) (blocks []loggedBlock) {
	for i, l := range layers {
		blocks = slices.Grow(blocks, len(l.blocks))
		for at, b := range l.blocks {
			if _, replaced := find(layers[i+1:], at); !replaced && files[at.Volume()] {
				blocks = append(blocks, loggedBlock{logged: b, at: at})
			}
		}
	}
	slices.SortFunc(blocks, func(a, b loggedBlock) int { return a.place().Compare(b.place()) })
	return blocks
}

func (f *FS) copyBlocks(change *bucketpack.Change, blocks []loggedBlock) (bytes int64, err error) {
	const blocksAtOnce = 64
	buffer := make([]byte, min(len(blocks), blocksAtOnce)*block.Size)
	for some := range slices.Chunk(blocks, blocksAtOnce) {
		for i := range some {
			some[i].into = buffer[i*block.Size:][:block.Size]
		}
		if err := f.readLogged(some); err != nil {
			return 0, err
		}
		for _, b := range some {
			if err := change.Write(b.at, b.into); err != nil {
				return 0, err
			}
		}
	}
	return int64(len(blocks)) * block.Size, nil
}

// Advance gives the folder a newer base, which Open will be given from now on. The layers
// up to last are in it and are dropped, unless that is nil. A layer that stays does no
// harm over a base that has it.
func (f *FS) Advance(names Names, blocks *bucketpack.Map, last *Layer) {
	var through bucketlog.Number
	f.mu.Update(func() {
		if f.base, f.stored = blocks, names; last != nil {
			f.layers, through = slices.Delete(f.layers, 0, slices.Index(f.layers, last)+1), last.Through
		}
	})
	f.log.Drop(through)
	f.mu.Update(f.account)
}
