// Package delta describes new blocks in terms of bytes that a mirror holds
// already, and rebuilds them from that description. It knows no file format.
//
// It neither compresses nor checks what it rebuilds; package batch does both.
package delta

import "rmirror/internal/block"

const (
	// PartSize is the most data that one script describes.
	PartSize   = 256 << 10
	partBlocks = PartSize / block.Size
)

// Script describes one part. Its two streams are kept apart because they
// compress better so.
type Script struct {
	Ops, Literals []byte
}

// Len returns the length of both streams.
func (s Script) Len() int { return len(s.Ops) + len(s.Literals) }

// Target is the blocks that a batch writes, in order of address. A position
// counts bytes from the start of the first, as if they all lay end to end.
type Target struct {
	Addresses []block.Address
	Blocks    [][]byte
}

// Part is PartSize bytes of a target, or what is left at its end.
type Part struct {
	Number    int
	Addresses []block.Address
	Data      []byte
}

// start returns the position of the part's first byte.
func (p *Part) start() int { return p.Number * PartSize }

func (p *Part) end() int { return p.start() + len(p.Data) }

// bytes returns the part's data between two positions.
func (p *Part) bytes(start, end int) []byte { return p.Data[start-p.start() : end-p.start()] }

// Parts returns the number of parts.
func (t Target) Parts() int { return (len(t.Blocks) + partBlocks - 1) / partBlocks }

// PartOf returns one part's share of a list that has an entry for each block.
func PartOf[Entry any](list []Entry, number int) []Entry {
	return list[number*partBlocks : min((number+1)*partBlocks, len(list))]
}

// Part returns one part. Its data is gathered in a buffer, unless the blocks lie
// end to end in memory already.
func (t Target) Part(number int, buffer *[]byte) Part {
	blocks := PartOf(t.Blocks, number)
	part := Part{Number: number, Addresses: PartOf(t.Addresses, number)}
	if adjacent(blocks) {
		part.Data = blocks[0][:len(blocks)*block.Size]
		return part
	}
	if *buffer == nil {
		*buffer = make([]byte, PartSize)
	}
	part.Data = (*buffer)[:len(blocks)*block.Size]
	for i, data := range blocks {
		copy(part.Data[i*block.Size:], data)
	}
	return part
}

func adjacent(blocks [][]byte) bool {
	whole := blocks[0][:cap(blocks[0])]
	for i, data := range blocks {
		if len(whole) < (i+1)*block.Size || &whole[i*block.Size] != &data[0] {
			return false
		}
	}
	return true
}

// LooksRandom reports whether a sample of every block of data is as varied as
// encrypted or compressed bytes are. Less than a block is too little to tell.
func LooksRandom(data []byte) bool {
	const (
		samples = 128
		stride  = 31 // odd, to stay out of step with records
		// Random samples take 101 values, give or take 4.
		minDistinct = 86
	)
	for start := 0; start+block.Size <= len(data); start += block.Size {
		var seen [256]uint8
		distinct := 0
		for i := range samples {
			value := data[start+i*stride]
			distinct += int(1 - seen[value])
			seen[value] = 1
		}
		if distinct < minDistinct {
			return false
		}
	}
	return len(data) >= block.Size
}
