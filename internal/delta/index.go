package delta

import (
	"sync/atomic"

	"rmirror/internal/block"
)

// Index remembers where on the volumes some content was seen. It is only a source
// of hints, which may be stale or belong to another group, so its memory is fixed
// and newer entries simply replace older ones. It is safe for concurrent use.
type Index struct {
	// landmarks is of all content.
	landmarks table
	// pins is of the bytes that were lately sent as literals. What a program has
	// just logged, it soon writes again in pieces.
	pins table
}

// NewIndex returns an empty index that takes up to memoryBytes as it fills. With
// 16 MiB it has room for all the landmarks of 384 MiB of data, and finds most
// whole blocks among ten times as much.
func NewIndex(memoryBytes int) *Index {
	const hintBytes = 8
	quarter := max(1, memoryBytes/hintBytes/4)
	return &Index{landmarks: make(table, 3*quarter), pins: make(table, quarter)}
}

// Add indexes whole blocks that are on the volumes.
func (x *Index) Add(start block.Address, data []byte) {
	anchors := make([]anchor, 0, block.Size/32)
	for at := start; len(data) >= block.Size; at, data = at+1, data[block.Size:] {
		anchors = landmarks.find(anchors[:0], data, block.Size, 0)
		x.landmarks.learn(anchors, []block.Address{at})
	}
}

// table holds the latest hint for the keys that map to each slot.
type table []atomic.Uint64

// learn adds anchors whose positions are within the blocks at addresses.
func (t table) learn(anchors []anchor, addresses []block.Address) {
	for len(anchors) > 0 {
		group := anchors[:min(len(anchors), 32)]
		anchors = anchors[len(group):]
		t.prefetch(group)
		for _, a := range group {
			t[a.key.slot(len(t))].Store(uint64(newHint(a, addresses[a.position/block.Size])))
		}
	}
}

// prefetch has the processor wait for the slots of some anchors all at once,
// where using them would wait for one after another.
func (t table) prefetch(anchors []anchor) {
	for _, a := range anchors {
		t[a.key.slot(len(t))].Load()
	}
}

func (t table) lookUp(k key) (hint, bool) {
	h := hint(t[k.slot(len(t))].Load())
	return h, h != 0 && (h^hint(k)<<checkShift)>>checkShift == 0
}

// hint is where an anchor was seen. Zero is none.
//
//	bits 63-55  the key's low bits, to turn most other keys away
//	bits 54-47  the volume's tag
//	bits 46-0   the offset in the volume, in bytes
type hint uint64

const (
	tagShift   = 47
	checkShift = 55
)

// newHint returns the hint for an anchor in the block at an address.
func newHint(a anchor, at block.Address) hint {
	offset := at.Offset() + int64(a.position%block.Size)
	return hint(a.key)<<checkShift | hint(tagOf(at.Volume()))<<tagShift | hint(offset)
}

func (h hint) tag() uint8    { return uint8(h >> tagShift) }
func (h hint) offset() int64 { return int64(h & (1<<tagShift - 1)) }

// tagOf shortens a volume's ID. Several volumes may share a tag.
func tagOf(id block.VolumeID) uint8 { return uint8(id ^ id>>8 ^ id>>16) }
