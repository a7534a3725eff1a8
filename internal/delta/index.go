package delta

import (
	"sync/atomic"

	"rmirror/internal/block"
)

// Index remembers where on the volumes some content was seen. It is only a source
// of hints, which may be stale or belong to another group, so its memory is fixed
// and newer entries simply replace older ones. It is safe for concurrent use.
type Index struct {
	buckets []bucket
}

// bucket keeps two kinds of hint apart, so that neither crowds out the other.
type bucket struct {
	// landmark is for the landmarks of all content.
	landmark atomic.Uint64
	// novel is for every anchor of bytes that were lately sent as literals. What
	// a program has just logged, it soon writes again, in pieces.
	novel atomic.Uint64
}

const bucketBytes = 16

// NewIndex returns an empty index that takes up to memoryBytes as it fills.
func NewIndex(memoryBytes int) *Index {
	return &Index{buckets: make([]bucket, max(1, memoryBytes/bucketBytes))}
}

// Add indexes whole blocks that are on the volumes.
func (x *Index) Add(start block.Address, data []byte) {
	anchors := make([]anchor, 0, block.Size/minAnchorGap)
	for at := start; len(data) >= block.Size; at, data = at+1, data[block.Size:] {
		for _, a := range appendAnchors(anchors, data, 0) {
			if a.key.landmark() {
				x.bucket(a.key).landmark.Store(uint64(newHint(a, at)))
			}
		}
	}
}

func (x *Index) bucket(k key) *bucket { return &x.buckets[k.slot(len(x.buckets))] }

// hint is where an anchor was seen. Zero is none.
//
//	bits 63-55  nine bits of the key, to turn most other keys away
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
	return hint(a.key>>landmarkBits)<<checkShift | hint(tagOf(at.Volume()))<<tagShift | hint(offset)
}

func (h hint) fits(k key) bool {
	return h != 0 && (h^hint(k>>landmarkBits)<<checkShift)>>checkShift == 0
}
func (h hint) tag() uint8    { return uint8(h >> tagShift) }
func (h hint) offset() int64 { return int64(h & (1<<tagShift - 1)) }

// tagOf shortens a volume's ID. Several volumes may share a tag.
func tagOf(id block.VolumeID) uint8 { return uint8(id ^ id>>8 ^ id>>16) }
