package delta

import (
	"encoding/binary"
	"math/bits"

	"rmirror/internal/block"
)

// An anchor is a place that is chosen by the bytes found there, so that the same
// content has the same anchors wherever it lies. There is one about every 32
// bytes. One in eight, again chosen by content, is a landmark: enough to find a
// page, where finding a row takes them all.
type anchor struct {
	key      key
	position uint32
}

// key is a hash of the keyBytes from an anchor on.
type key uint32

const (
	keyBytes = 24
	// minAnchorGap bounds the number of anchors in data that repeats itself.
	minAnchorGap = 16
	landmarkBits = 3
)

func (k key) landmark() bool { return k%(1<<landmarkBits) == 0 }

// slot maps the key, by its top bits, to a number below n.
func (k key) slot(n int) int { return int(uint64(k) * uint64(n) >> 32) }

func keyOf(data *[keyBytes]byte) key {
	high, low := bits.Mul64(
		binary.LittleEndian.Uint64(data[0:])^0x9e3779b97f4a7c15,
		binary.LittleEndian.Uint64(data[8:])^0xc2b2ae3d27d4eb4f)
	high, low = bits.Mul64(high^low^binary.LittleEndian.Uint64(data[16:]), 0x165667b19e3779f9)
	return key((high ^ low) >> 16)
}

// marks has a bit for each byte of a block, set if an anchor may start there.
// The last word covers bytes too near the end, and is left out.
type marks [block.Size/32 - 1]uint32

// A byte is marked, one time in sixteen, if a hash of the eight bytes from it on
// is above markAbove as a signed number. Zeroes never are.
const (
	markFirst  = 0x9e3779b1
	markSecond = 0x85ebca77
	markAbove  = 0x70000000
)

func markPortably(m *marks, data *[block.Size]byte) {
	for word := range m {
		window := (*[40]byte)(data[word*32:])
		var found uint32
		for i := range 32 {
			hash := binary.LittleEndian.Uint32(window[i:])*markFirst + binary.LittleEndian.Uint32(window[i+4:])*markSecond
			if int32(hash) > markAbove {
				found |= 1 << i
			}
		}
		m[word] = found
	}
}

// appendAnchors appends the anchors of one block, whose first byte has the given position.
func appendAnchors(anchors []anchor, data []byte, position int) []anchor {
	var m marks
	markPortably(&m, (*[block.Size]byte)(data))
	var previous key
	for offset := 0; offset < len(m)*32; {
		ahead := m[offset/32] >> (offset % 32)
		if ahead == 0 {
			offset = offset&^31 + 32
			continue
		}
		offset += bits.TrailingZeros32(ahead)
		if k := keyOf((*[keyBytes]byte)(data[offset:])); k != previous {
			anchors, previous = append(anchors, anchor{k, uint32(position + offset)}), k
		}
		offset += minAnchorGap
	}
	return anchors
}
