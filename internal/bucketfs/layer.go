package bucketfs

import (
	"hash/crc32"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/bucketlog"
	"rmirror/internal/disk"
)

// logged is a block in the log. The zero value stands for zeroes.
type logged struct {
	segment          bucketlog.Number
	offset, checksum uint32
}

func (b logged) place() bucketlog.Place { return b.after(0) }

func (b logged) after(blocks int) bucketlog.Place {
	return bucketlog.Place{Segment: b.segment, Offset: b.offset + uint32(blocks)*block.Size}
}

// Layer is the changes in some segments of the log. A frozen one no longer changes.
type Layer struct {
	// Through is its last segment, and Names what the folder had then. Freeze sets them.
	Through bucketlog.Number
	Names   Names

	blocks  map[block.Address]logged
	written block.Set // the keys of blocks
	zeroed  block.Set // beneath them
	// unlogged says that a removed file has lost its last user, which takes no record.
	unlogged bool
}

func newLayer() *Layer { return &Layer{blocks: map[block.Address]logged{}} }

func (l *Layer) write(e block.Extent, at bucketlog.Place, sums []uint32) {
	for i, sum := range sums {
		l.blocks[e.Start+block.Address(i)] = logged{at.Segment, at.Offset + uint32(i)*block.Size, sum}
	}
	l.written.Add(e)
}

func (l *Layer) zero(e block.Extent) {
	for rest := e; ; rest.Start++ {
		if rest.Start = l.written.First(rest); rest.Empty() {
			break
		}
		delete(l.blocks, rest.Start)
	}
	l.written.Remove(e)
	l.zeroed.Add(e)
}

// find returns what the newest of some layers that has changed a block has made of it.
func find(layers []*Layer, at block.Address) (logged, bool) {
	for _, l := range slices.Backward(layers) {
		if b, found := l.blocks[at]; found || l.zeroed.Contains(at) {
			return b, true
		}
	}
	return logged{}, false
}

// checksums returns the CRC-32C of each block that some pieces fill.
func checksums(pieces [][]byte) (sums []uint32) {
	var sum uint32
	filled := 0
	for _, piece := range pieces {
		for len(piece) > 0 {
			n := min(len(piece), block.Size-filled)
			sum, piece = crc32.Update(sum, disk.Castagnoli, piece[:n]), piece[n:]
			if filled += n; filled == block.Size {
				sums, sum, filled = append(sums, sum), 0, 0
			}
		}
	}
	return sums
}
