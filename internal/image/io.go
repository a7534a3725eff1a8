package image

import (
	"fmt"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// streamBytes is a write so long that it is unlikely to be overwritten soon. Writing
// it out at once keeps a checkpoint from holding up the journal's syncs.
const streamBytes = 512 << 10

// locate returns the image that holds an extent, and the bytes of the extent that
// lie within it. The image is nil if there are none.
func (f *Folder) locate(e block.Extent) (*image, block.Range) {
	m := f.find(e.Start.Volume())
	if m == nil || e.Start.Offset() >= m.size.Load() || e.Empty() {
		return nil, block.Range{}
	}
	return m, block.Range{Offset: e.Start.Offset(), Length: min(e.Bytes(), m.size.Load()-e.Start.Offset())}
}

// ReadBlocks implements block.Reader.
func (f *Folder) ReadBlocks(into []byte, start block.Address) error {
	m, r := f.locate(block.Extent{Start: start, End: start + block.Address(len(into)/block.Size)})
	clear(into[r.Length:])
	if m == nil {
		return nil
	}
	if n, err := m.ReadAt(into[:r.Length], r.Offset); n < int(r.Length) {
		return fmt.Errorf("reading %v: %w", start, err)
	}
	return nil
}

// Write stores pieces that together fill an extent.
func (f *Folder) Write(e block.Extent, pieces ...[]byte) error {
	m, r := f.locate(e)
	if m == nil || e.Bytes()-r.Length >= block.Size {
		return fmt.Errorf("a write at %v lies outside its volume", e.Start)
	}
	last := &pieces[len(pieces)-1]
	*last = (*last)[:int64(len(*last))-(e.Bytes()-r.Length)]
	defer m.dirty.Store(true)
	err := m.Write(r.Offset, pieces...)
	if r.Length >= streamBytes {
		m.StartWriteback(r)
	}
	return err
}

// StartWriteback asks for all changes to be written out, and does not wait.
func (f *Folder) StartWriteback() {
	for _, id := range f.IDs() {
		if m := f.find(id); m != nil && m.dirty.Load() {
			m.StartWriteback(block.Range{Length: m.size.Load()})
		}
	}
}

// Zero makes an extent read as zeroes.
func (f *Folder) Zero(e block.Extent) error {
	m, r := f.locate(e)
	if m == nil {
		return nil
	}
	defer m.dirty.Store(true)
	return m.Zero(r)
}

// FirstData implements block.View.
func (f *Folder) FirstData(e block.Extent) (block.Address, error) {
	m, r := f.locate(e)
	if m == nil {
		return e.End, nil
	}
	offset, err := m.SeekData(r.Offset)
	if err != nil || offset >= r.End() {
		return e.End, err
	}
	return block.At(e.Start.Volume(), offset), nil
}

// Allocated adds to a set the blocks of an extent that may hold data.
func (f *Folder) Allocated(into *block.Set, e block.Extent) error {
	m, r := f.locate(e)
	for offset := r.Offset; offset < r.End(); {
		start, err := m.SeekData(offset)
		if err != nil || start >= r.End() {
			return err
		}
		if offset, err = m.SeekHole(start); err != nil {
			return err
		}
		into.Add(block.Span(e.Start.Volume(), start, min(offset, r.End())-start))
	}
	return nil
}

// HasDataAfter reports whether a volume's image may hold data from an offset on,
// within or beyond the part that is in use.
func (f *Folder) HasDataAfter(id block.VolumeID, offset int64) (bool, error) {
	m := f.find(id)
	info, err := m.Info()
	if err != nil || offset >= info.Size {
		return false, err
	}
	start, err := m.SeekData(offset)
	return start != disk.NoData, err
}

// ClearTail zeroes what follows a volume's end in its last block, before the
// volume grows over it. Only adopted storage can hold anything there.
func (f *Folder) ClearTail(old block.Volume, newSize int64) error {
	m, end := f.find(old.ID), min(newSize, block.RoundUp(old.Size))
	if m == nil || !m.adopted || end <= old.Size {
		return nil
	}
	defer m.dirty.Store(true)
	return m.Write(old.Size, make([]byte, end-old.Size))
}
