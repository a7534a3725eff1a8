// Package image keeps volumes as raw images, and addresses them by block.
package image

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
)

// Folder is a set of images: sparse files named ID.img in one folder, and files or
// devices that are adopted where they are. A volume without an image reads as zeroes.
// It is safe for concurrent use, but one volume is opened or removed by one goroutine.
type Folder struct {
	fs  disk.FS
	dir string

	mu     sync.RWMutex
	images map[block.VolumeID]*image
}

type image struct {
	disk.File
	adopted bool
	// size is whole blocks for an image of our own. An adopted one may end within
	// a block, and what follows that end is not ours to read or write.
	size  atomic.Int64
	dirty atomic.Bool

	syncing monitor.Turn
	syncErr error // final, as a second sync would succeed without the lost pages
}

// Adoption says where an adopted volume lives.
type Adoption struct {
	Volume string `json:"volume"`
	Path   string `json:"path"`
	Serial string `json:"serial,omitempty"`
}

// NewFolder returns a folder with no image open.
func NewFolder(fsys disk.FS, dir string) *Folder {
	return &Folder{fs: fsys, dir: dir, images: map[block.VolumeID]*image{}}
}

// Path returns where the folder keeps a volume of its own.
func (f *Folder) Path(id block.VolumeID) string {
	return filepath.Join(f.dir, fmt.Sprintf("%d.img", id))
}

// Stored lists the volumes that have a file in the folder, open or not.
func (f *Folder) Stored() ([]block.VolumeID, error) {
	names, err := f.fs.List(f.dir)
	var ids []block.VolumeID
	for _, name := range names {
		if id, err := strconv.ParseUint(strings.TrimSuffix(name, ".img"), 10, 32); err == nil {
			ids = append(ids, block.VolumeID(id))
		}
	}
	return ids, err
}

func (f *Folder) find(id block.VolumeID) *image {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.images[id]
}

// Has reports whether a volume's image is open.
func (f *Folder) Has(id block.VolumeID) bool { return f.find(id) != nil }

// IDs lists the open images in order.
func (f *Folder) IDs() []block.VolumeID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return slices.Sorted(maps.Keys(f.images))
}

func (f *Folder) add(id block.VolumeID, file disk.File, adopted bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.images[id] = &image{File: file, adopted: adopted, syncing: monitor.NewTurn()}
}

// Open opens a volume's own file, unless its image is open. Expect or Grow sets its size.
func (f *Folder) Open(id block.VolumeID, mode disk.Mode) error {
	if f.Has(id) {
		return nil
	}
	file, err := f.fs.Open(f.Path(id), mode)
	if err == nil {
		f.add(id, file, false)
	}
	return err
}

// Adopt opens a file or device as a volume's image. It refuses another device
// that has taken over the path.
func (f *Folder) Adopt(id block.VolumeID, where Adoption, mode disk.Mode) error {
	file, err := f.fs.Open(where.Path, mode)
	if err != nil {
		return err
	}
	info, err := file.Info()
	if err == nil && where.Serial != "" && info.Serial != where.Serial {
		err = fmt.Errorf("%s is now the device %q, not the adopted %q; make the path name the adopted one again",
			where.Path, info.Serial, where.Serial)
	}
	if err != nil {
		file.Close()
		return err
	}
	f.add(id, file, true)
	return nil
}

// AdoptWhole opens any file or device for reading, and describes it as a volume.
func (f *Folder) AdoptWhole(path string) (block.Volume, error) {
	volume := block.Volume{ID: 1, Name: path}
	if err := f.Adopt(volume.ID, Adoption{Path: path}, disk.ReadOnly); err != nil {
		return volume, err
	}
	info, err := f.find(volume.ID).Info()
	if err != nil {
		return volume, err
	}
	volume.Size = min(info.Size, block.MaxVolumeSize)
	return volume, f.Expect(volume)
}

func (m *image) sizeFor(volume block.Volume) int64 {
	if m.adopted {
		return volume.Size
	}
	return block.RoundUp(volume.Size)
}

// Expect checks that an open image holds a volume, and lets that much of it be used.
func (f *Folder) Expect(volume block.Volume) error {
	m := f.find(volume.ID)
	info, err := m.Info()
	if err != nil {
		return err
	}
	if info.Size < m.sizeFor(volume) {
		return disk.Damaged("the image of "+volume.Name, "it has shrunk from %d to %d bytes", volume.Size, info.Size)
	}
	m.size.Store(max(m.size.Load(), m.sizeFor(volume)))
	return nil
}

// Grow extends an open image to hold a volume. That is durable after Sync.
func (f *Folder) Grow(volume block.Volume) error {
	m := f.find(volume.ID)
	if err := m.Grow(m.sizeFor(volume)); err != nil {
		return fmt.Errorf("making room for the %d bytes of %s: %w", volume.Size, volume.Name, err)
	}
	m.dirty.Store(true)
	return f.Expect(volume)
}

// Remove deletes a volume's own file, or lets go of an adopted one.
func (f *Folder) Remove(id block.VolumeID) error {
	f.mu.Lock()
	m := f.images[id]
	delete(f.images, id)
	f.mu.Unlock()
	if m != nil {
		m.Close()
	}
	return f.fs.Remove(f.Path(id))
}

// Sync makes the content and size of images durable.
func (f *Folder) Sync(ids ...block.VolumeID) error {
	for _, id := range ids {
		if m := f.find(id); m != nil {
			if err := m.sync(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *image) sync() error {
	m.syncing.Take()
	defer m.syncing.Done()
	if m.syncErr == nil && m.dirty.Swap(false) {
		m.syncErr = m.Sync()
	}
	return m.syncErr
}

// Close closes every image, without syncing.
func (f *Folder) Close() (err error) {
	for _, id := range f.IDs() {
		err = errors.Join(err, f.find(id).Close())
	}
	return err
}
