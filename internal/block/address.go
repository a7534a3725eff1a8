// Package block names the storage of a group: its volumes, their 4 KiB blocks,
// and sets of those blocks.
package block

import (
	"bytes"
	"fmt"
)

// Size is the unit, in bytes, in which changes are journaled, tracked and sent.
const Size = 4096

const (
	indexBits = 36

	// MaxVolumeSize is 128 TiB: half of what an Address can name, so that the
	// extents of two volumes never touch.
	MaxVolumeSize = Size << (indexBits - 1)

	maxVolumeID = 1<<(64-indexBits) - 2
)

// VolumeID names a volume. A group never uses one twice.
type VolumeID uint32

// Address names one block of a group. Addresses sort by volume, then by offset,
// and adding n gives the block n places further on.
type Address uint64

// At returns the address of the block that holds a byte of a volume.
func At(volume VolumeID, offset int64) Address {
	return Address(volume)<<indexBits | Address(offset/Size)
}

// Volume returns the volume that holds the block.
func (a Address) Volume() VolumeID { return VolumeID(a >> indexBits) }

// Offset returns where the block starts in its volume, in bytes.
func (a Address) Offset() int64 { return int64(a&(1<<indexBits-1)) * Size }

func (a Address) String() string { return fmt.Sprintf("volume %d byte %d", a.Volume(), a.Offset()) }

// Extent is the blocks of one volume from Start up to, but without, End.
type Extent struct {
	Start, End Address
}

// Span returns the smallest extent that holds a range of bytes.
func Span(volume VolumeID, offset, length int64) Extent {
	return Extent{At(volume, offset), At(volume, RoundUp(offset+length))}
}

// Bytes returns the extent's length.
func (e Extent) Bytes() int64 { return int64(e.End-e.Start) * Size }

// Empty reports whether the extent holds no block.
func (e Extent) Empty() bool { return e.End <= e.Start }

// Contains reports whether the extent holds a block.
func (e Extent) Contains(a Address) bool { return e.Start <= a && a < e.End }

// Intersect returns the blocks that both extents hold.
func (e Extent) Intersect(other Extent) Extent {
	start := max(e.Start, other.Start)
	return Extent{start, max(start, min(e.End, other.End))}
}

// Cut splits the extent after at most limit bytes, a multiple of Size.
func (e Extent) Cut(limit int64) (first, rest Extent) {
	middle := e.Start + Address(min(limit, e.Bytes())/Size)
	return Extent{e.Start, middle}, Extent{middle, e.End}
}

// Append adds an extent to a sorted list, joining it to the last one if they touch.
func Append(list []Extent, e Extent) []Extent {
	if last := len(list) - 1; last >= 0 && list[last].End == e.Start {
		list[last].End = e.End
		return list
	}
	return append(list, e)
}

// RoundUp rounds a number of bytes up to whole blocks.
func RoundUp(bytes int64) int64 { return (bytes + Size - 1) &^ (Size - 1) }

var zeroes [Size]byte

// IsZero reports whether a block, or a part of one, holds only zeroes.
func IsZero(data []byte) bool { return bytes.Equal(data, zeroes[:len(data)]) }

// Reader reads one state of a group.
type Reader interface {
	// ReadBlocks fills into, a multiple of Size long, with the blocks from
	// start on. What lies outside every volume reads as zeroes. It is safe for
	// concurrent use.
	ReadBlocks(into []byte, start Address) error
}

// View is a Reader that also knows where its holes are.
type View interface {
	Reader
	// FirstData returns the first block of e that may hold data, or e.End.
	FirstData(e Extent) (Address, error)
}
