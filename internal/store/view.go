package store

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"rmirror/internal/block"
)

// View reads the pending batches up to one serial over a base. A block that none of
// them changes is right in the base, unless a later batch is applied meanwhile.
type View struct {
	store *Store
	upTo  serial
	base  block.View
}

const (
	newest      serial = math.MaxUint64     // includes the open batch
	lastRelease serial = math.MaxUint64 - 1 // stands for the released batches at the time of each call
	lastSeal    serial = math.MaxUint64 - 2 // includes every sealed batch
)

func (s *Store) view(upTo serial, base block.View) View { return View{s, upTo, base} }

// Newest reads every write that has returned.
func (s *Store) Newest() View { return s.view(newest, s.images) }

// Sealed reads the group at its newest point.
func (s *Store) Sealed() View { return s.view(lastSeal, s.images) }

// Released reads only released changes, and at least those released before each call.
func (s *Store) Released() View { return s.view(lastRelease, s.images) }

// layers returns the sealed batches that the view sees. The caller holds the store's mu.
func (v View) layers() []*Sealed {
	if v.upTo == lastRelease {
		return v.store.queue.between(0, v.store.queue.released.serial)
	}
	return v.store.queue.between(0, v.upTo)
}

// ReadBlocks implements block.Reader.
func (v View) ReadBlocks(into []byte, start block.Address) error {
	var room [4]block.Extent
	missing := room[:0]
	v.store.mu.Lock()
	layers, open := v.layers(), v.store.queue.open
	for i := range len(into) / block.Size {
		at, data := start+block.Address(i), into[i*block.Size:][:block.Size]
		found := v.upTo == newest && open != nil && open.Read(data, at)
		for layer := len(layers) - 1; layer >= 0 && !found; layer-- {
			found = layers[layer].Read(data, at)
		}
		if !found {
			missing = block.Append(missing, block.Extent{Start: at, End: at + 1})
		}
	}
	v.store.mu.Unlock()
	for _, e := range missing {
		if err := v.base.ReadBlocks(into[(e.Start-start)*block.Size:][:e.Bytes()], e.Start); err != nil {
			return cmp.Or(v.store.Err(), err)
		}
	}
	return v.store.Err() // once the store has ended, the images may be another's
}

// FirstData implements block.View.
func (v View) FirstData(e block.Extent) (block.Address, error) {
	for _, changes := range v.changes() {
		written := changes.Written
		if i := sort.Search(len(written), func(i int) bool { return written[i].End > e.Start }); i < len(written) {
			e.End = min(e.End, max(e.Start, written[i].Start))
		}
	}
	first, err := v.base.FirstData(e)
	return first, cmp.Or(v.store.Err(), err)
}

// changes returns the batches that the view sees, for their extents alone. They
// must be taken before the base is asked, as they may move there at any time.
func (v View) changes() []*Sealed {
	v.store.mu.Lock()
	defer v.store.mu.Unlock()
	layers := slices.Clone(v.layers())
	if open := v.store.queue.open; v.upTo == newest && open != nil {
		layers = append(layers, (&Sealed{Batch: open.Batch}).indexed())
	}
	return layers
}

// Allocated returns the blocks of an extent that may hold data.
func (v View) Allocated(e block.Extent) (*block.Set, error) {
	layers := v.changes()
	allocated := new(block.Set)
	if err := v.store.images.Allocated(allocated, e); err != nil {
		return nil, cmp.Or(v.store.Err(), err)
	}
	for _, changes := range layers {
		allocated.Remove(changes.Zeroed...)
		for _, written := range changes.Written {
			allocated.Add(written.Intersect(e))
		}
	}
	return allocated, nil
}

// ReadAt reads any bytes of a volume, after every write that has returned.
func (s *Store) ReadAt(id block.VolumeID, into []byte, offset int64) error {
	const most = 1 << 20 // for which the queue is locked at a time
	for len(into) > 0 {
		within, length := offset%block.Size, min(int64(len(into))&^(block.Size-1), most)
		var err error
		if within == 0 && length > 0 {
			err = s.Newest().ReadBlocks(into[:length], block.At(id, offset))
		} else {
			whole := make([]byte, block.Size)
			err = s.Newest().ReadBlocks(whole, block.At(id, offset))
			length = int64(copy(into, whole[within:]))
		}
		if err != nil {
			return err
		}
		into, offset = into[length:], offset+length
	}
	return nil
}
