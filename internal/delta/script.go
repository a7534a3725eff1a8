package delta

import (
	"encoding/binary"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

// The ops of a deep script are a list of steps. Each takes some of the literals
// and then copies some bytes. The literals that are left end the part.
//
//	lead     varint   number of literals << 3 | kind
//	length   varint   bytes to copy - 8
//	by kind:
//	  0                             the bytes being replaced
//	  1-3                           as in the last, second or third last copy of another kind than 0
//	  4      shift signed varint    the part's old content, this far on
//	  5      distance varint        the batch's new content, this far back; it may overlap the copy
//	  6      change signed varint   the volume last copied from; the change in the shift
//	  7      volume varint, shift signed varint
const (
	kindInPlace = iota
	kindRecent
	kindReplaced = iota + recentSources - 1
	kindEarlier
	kindSameVolume
	kindVolume

	kindBits      = 3
	recentSources = 3
	minCopy       = 8
)

// space is somewhere to copy from. A positive one is a volume's ID, and its
// offsets are that volume's. The offsets of the other two are positions.
type space int64

const (
	replaced space = 0  // what the part's blocks held before the batch
	earlier  space = -1 // what the batch writes
)

// source lines the target up with a space: the byte at a position is copied from
// the offset position + shift. It therefore still holds after a few changed bytes.
type source struct {
	space space
	shift int64
}

var inPlace = source{replaced, 0}

// step is some literals and then a copy.
type step struct {
	literals, length int
	source           source
}

// history is what the steps so far have left for the next to refer to. The
// writer and the reader of a script keep it alike.
type history struct {
	recent [recentSources]source // latest first
	volume source
}

func (h *history) remember(s source) {
	if s == inPlace {
		return
	}
	evicted := slices.Index(h.recent[:recentSources-1], s)
	if evicted < 0 {
		evicted = recentSources - 1
	}
	copy(h.recent[1:evicted+1], h.recent[:evicted])
	h.recent[0] = s
	if s.space > 0 {
		h.volume = s
	}
}

func (h *history) appendStep(ops []byte, s step) []byte {
	lead := func(kind int) []byte {
		return binary.AppendUvarint(binary.AppendUvarint(ops, uint64(s.literals<<kindBits|kind)), uint64(s.length-minCopy))
	}
	switch age := slices.Index(h.recent[:], s.source); {
	case s.source == inPlace:
		ops = lead(kindInPlace)
	case age >= 0:
		ops = lead(kindRecent + age)
	case s.source.space == replaced:
		ops = binary.AppendVarint(lead(kindReplaced), s.source.shift)
	case s.source.space == earlier:
		ops = binary.AppendUvarint(lead(kindEarlier), uint64(-s.source.shift))
	case s.source.space == h.volume.space:
		ops = binary.AppendVarint(lead(kindSameVolume), s.source.shift-h.volume.shift)
	default:
		ops = binary.AppendVarint(binary.AppendUvarint(lead(kindVolume), uint64(s.source.space)), s.source.shift)
	}
	h.remember(s.source)
	return ops
}

// readStep reads a step. Its numbers are too small to overflow, and no more is
// known of them. A failure is left in the reader.
func (h *history) readStep(r *codec.Reader) step {
	lead := r.Count(PartSize << kindBits)
	s := step{literals: lead >> kindBits, length: r.Count(PartSize) + minCopy}
	switch kind := lead % (1 << kindBits); kind {
	case kindInPlace:
		s.source = inPlace
	case kindReplaced:
		s.source = source{replaced, readShift(r)}
	case kindEarlier:
		s.source = source{earlier, -int64(r.Count(block.MaxVolumeSize))}
	case kindSameVolume:
		s.source = source{h.volume.space, h.volume.shift + readShift(r)}
	case kindVolume:
		s.source = source{readVolume(r), readShift(r)}
	default:
		s.source = h.recent[kind-kindRecent]
	}
	h.remember(s.source)
	return s
}

func readShift(r *codec.Reader) int64 {
	zigzag := int64(r.Count(4 * block.MaxVolumeSize))
	return zigzag>>1 ^ -(zigzag & 1)
}

func readVolume(r *codec.Reader) space {
	id := r.Uvarint()
	if id == 0 || uint64(block.At(block.VolumeID(id), 0).Volume()) != id {
		r.Fail("a delta names an impossible volume")
	}
	return space(id)
}
