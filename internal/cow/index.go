package cow

import (
	"path/filepath"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// Version is the version of a durable layer's index.
const Version = 1

// index is the set of copied blocks on disk, as the union of two files. Most saves
// write only the small one, so their cost follows the square root of the set's size.
type index struct {
	base, additions disk.StateFile[savedSet]

	added     block.Set // since base was saved
	baseBytes int
	unsaved   bool
}

type savedSet struct {
	Blocks []byte `json:"blocks"`
}

func newIndex(fsys disk.FS, dir string) *index {
	return &index{
		base:      disk.StateFile[savedSet]{FS: fsys, Path: filepath.Join(dir, "index"), Version: Version},
		additions: disk.StateFile[savedSet]{FS: fsys, Path: filepath.Join(dir, "additions"), Version: Version},
	}
}

func (x *index) create() error {
	if err := x.base.Save(savedSet{}); err != nil {
		return err
	}
	return x.additions.Save(savedSet{})
}

func (x *index) load(all *block.Set) (err error) {
	if x.baseBytes, err = loadSet(&x.base, all); err != nil {
		return err
	}
	_, err = loadSet(&x.additions, &x.added)
	all.Merge(&x.added)
	return err
}

func loadSet(file *disk.StateFile[savedSet], into *block.Set) (bytes int, err error) {
	saved, err := file.Load()
	if err != nil {
		return 0, err
	}
	if err := into.UnmarshalBinary(saved.Blocks); err != nil {
		return 0, disk.Damaged(file.Path, "%v", err)
	}
	return len(saved.Blocks), nil
}

func (x *index) add(e block.Extent) {
	x.added.Add(e)
	x.unsaved = true
}

func (x *index) save(all *block.Set) error {
	const typicalAddition = 256 // bytes a save
	blocks, err := x.added.MarshalBinary()
	if err != nil {
		return err
	}
	if len(blocks)*len(blocks) <= typicalAddition*x.baseBytes {
		err = x.additions.Save(savedSet{blocks})
	} else if blocks, err = all.MarshalBinary(); err == nil {
		if err = x.base.Save(savedSet{blocks}); err == nil {
			x.added, x.baseBytes = block.Set{}, len(blocks)
		}
	}
	x.unsaved = err != nil
	return err
}
