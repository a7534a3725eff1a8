package delta

import (
	"encoding/binary"
	"math/bits"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
)

// An anchor is a place that is chosen by the eight bytes found there, so that the
// same content has the same anchors wherever it lies.
type anchor struct {
	key      key
	position uint32
}

// key is a hash of the bytes from an anchor on. The longer it is, the fewer
// reads are wasted on content that is only a little alike.
type key uint32

// slot maps the key, by its top bits, to a number below n.
func (k key) slot(n int) int { return int(uint64(k) * uint64(n) >> 32) }

// grain is a kind of anchor.
type grain struct {
	// above is what a hash of the eight bytes must exceed. That of zeroes never does.
	above int32
	// apart is a distance that thins out the anchors of data that repeats itself.
	apart    int
	keyBytes int
}

var (
	// Landmarks come every 256 bytes or so. They find pages, and all data has them computed.
	landmarks = grain{above: 1<<31 - 1<<32/256, apart: 32, keyBytes: 64}
	// Pins come every 32 bytes or so. They find rows, and are computed only
	// where nothing else matches.
	pins = grain{above: 1<<31 - 1<<32/32, apart: 8, keyBytes: 32}
)

// The hash of eight bytes is the sum of its two halves, each times one of these.
const (
	markFirst  = 0x9e3779b1
	markSecond = 0x85ebca77
)

// markPortably sets a bit in marks for each byte of data at which the hash exceeds
// above. It reads seven bytes past the last that has a bit.
func markPortably(marks []uint64, data []byte, above int32) {
	for word := range marks {
		window := (*[64 + 7]byte)(data[word*64:])
		var found uint64
		for i := range 64 {
			hash := binary.LittleEndian.Uint32(window[i:])*markFirst + binary.LittleEndian.Uint32(window[i+4:])*markSecond
			if int32(hash) > above {
				found |= 1 << i
			}
		}
		marks[word] = found
	}
}

// find appends the anchors in the first length bytes of data, at most a block,
// whose first byte has the given position. It leaves out those so near the end
// of data that a key might not fit.
func (g *grain) find(anchors []anchor, data []byte, length, position int) []anchor {
	var room [block.Size / 64]uint64
	marks := room[:min((length+63)/64, max(0, len(data)-g.keyBytes)/64)]
	mark(marks, data, g.above)
	var occupied uint64 // a bit for each word, to spare a branch that cannot be predicted
	for i, word := range marks {
		occupied |= (word | -word) >> 63 << (i & 63)
	}
	for ; occupied != 0; occupied &= occupied - 1 {
		i := bits.TrailingZeros64(occupied)
		for word := marks[i]; word != 0; {
			bit := bits.TrailingZeros64(word)
			word &= ^uint64(0) << (bit + g.apart)
			if offset := i*64 + bit; offset < length {
				anchors = append(anchors, anchor{key(xxh3.Hash(data[offset:][:g.keyBytes])), uint32(position + offset)})
			}
		}
	}
	return anchors
}
