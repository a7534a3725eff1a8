// Package batch defines a batch, a run of a group's changes that are committed
// together, and its encoding. It does no I/O of its own.
package batch

import (
	"iter"
	"maps"
	"slices"
	"sort"
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/delta"
)

const (
	// MaxBytes bounds the data in a batch. It leaves room for the largest write.
	MaxBytes = 40 << 20
	// MaxExtents bounds both the written and the zeroed extents of a batch.
	MaxExtents = 1 << 16
)

// Batch is a head and the changes since the batch before. Later changes to a
// block replace earlier ones. The zero value is empty. Once a batch no longer
// changes, any number of goroutines may read it.
type Batch struct {
	Head

	blocks map[block.Address][]byte
	zeroed []block.Extent // sorted, and apart; an entry in blocks is newer, and wins
	chunks []*chunk       // the memory that blocks points into
	spare  []byte         // the unused end of the last chunk
}

// chunkSize is the unit in which batches take memory. A part decodes into one chunk.
const chunkSize = delta.PartSize

type chunk [chunkSize]byte

var chunkPool = sync.Pool{New: func() any { return new(chunk) }}

// newBlock returns memory for a block. Its capacity runs to the end of its chunk.
func (b *Batch) newBlock() []byte {
	if len(b.spare) == 0 {
		c := chunkPool.Get().(*chunk)
		b.chunks, b.spare = append(b.chunks, c), c[:]
	}
	slot := b.spare[:block.Size]
	b.spare = b.spare[block.Size:]
	return slot
}

// Write copies whole blocks into the batch.
func (b *Batch) Write(start block.Address, data []byte) {
	if b.blocks == nil {
		b.blocks = map[block.Address][]byte{}
	}
	for at := start; len(data) > 0; at, data = at+1, data[block.Size:] {
		slot := b.blocks[at]
		if slot == nil {
			slot = b.newBlock()
			b.blocks[at] = slot
		}
		copy(slot, data)
	}
}

// Zero makes an extent read as zeroes. It takes no memory for data.
func (b *Batch) Zero(e block.Extent) {
	if e.Empty() {
		return
	}
	first, end := b.zeroedFrom(e.Start), b.zeroedFrom(e.End)
	if end < len(b.zeroed) && b.zeroed[end].Start <= e.End {
		end++
	}
	joined := e
	if first < end {
		joined = block.Extent{Start: min(e.Start, b.zeroed[first].Start), End: max(e.End, b.zeroed[end-1].End)}
	}
	b.zeroed = slices.Replace(b.zeroed, first, end, joined)

	if int(e.End-e.Start) > len(b.blocks) {
		maps.DeleteFunc(b.blocks, func(at block.Address, _ []byte) bool { return e.Contains(at) })
		return
	}
	for at := e.Start; at < e.End; at++ {
		delete(b.blocks, at)
	}
}

// zeroedFrom returns the index of the first zeroed extent that ends at or after an address.
func (b *Batch) zeroedFrom(at block.Address) int {
	return sort.Search(len(b.zeroed), func(i int) bool { return b.zeroed[i].End >= at })
}

// Read copies one block out, and reports whether the batch changes that block.
func (b *Batch) Read(into []byte, at block.Address) bool {
	if data := b.blocks[at]; data != nil {
		copy(into, data)
		return true
	}
	if i := b.zeroedFrom(at); i < len(b.zeroed) && b.zeroed[i].Contains(at) {
		clear(into[:block.Size])
		return true
	}
	return false
}

// Zeroed lists the extents to zero, in order. They take effect before the writes.
func (b *Batch) Zeroed() []block.Extent { return slices.Clone(b.zeroed) }

// Written lists the extents that hold new data, in order.
func (b *Batch) Written() []block.Extent {
	var extents []block.Extent
	for _, at := range slices.Sorted(maps.Keys(b.blocks)) {
		extents = block.Append(extents, block.Extent{Start: at, End: at + 1})
	}
	return extents
}

// Data yields the content of a written extent, in as few slices as memory allows.
func (b *Batch) Data(e block.Extent) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		run := b.blocks[e.Start]
		for at := e.Start + 1; at < e.End; at++ {
			next := b.blocks[at]
			if cap(run) > len(run) && &run[:len(run)+1][len(run)] == &next[0] {
				run = run[:len(run)+block.Size]
				continue
			}
			if !yield(run) {
				return
			}
			run = next
		}
		yield(run)
	}
}

// Bytes returns the size of the written blocks.
func (b *Batch) Bytes() int64 { return int64(len(b.blocks)) * block.Size }

// Memory returns the bytes of memory that hold the batch's data.
func (b *Batch) Memory() int64 { return int64(len(b.chunks)) * chunkSize }

// Release gives the batch's memory back. Only its head may be used afterwards.
func (b *Batch) Release() {
	for _, c := range b.chunks {
		chunkPool.Put(c)
	}
	b.blocks, b.zeroed, b.chunks, b.spare = nil, nil, nil, nil
}
