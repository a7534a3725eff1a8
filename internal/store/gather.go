package store

import (
	"rmirror/batch"
	"rmirror/internal/block"
)

// NextToGather returns the first extents of a set: few enough for one batch, and
// enough to fill it unless they are mostly holes.
func NextToGather(set *block.Set) (extents []block.Extent) {
	for e := range set.All() {
		if extents = append(extents, e); len(extents) == 1024 {
			break
		}
	}
	return extents
}

// Gather makes a batch that sets extents to what a view holds. It stops after
// reading about maxBytes, and returns the first part of the extents, which it covers.
func Gather(view block.View, extents []block.Extent, maxBytes int64) (b *batch.Batch, covered []block.Extent, err error) {
	b = new(batch.Batch)
	buffer := make([]byte, min(block.RoundUp(maxBytes), 256<<10))
	for _, e := range extents {
		if maxBytes <= 0 {
			break
		}
		next := e.Start // everything before it is in the batch
		err := block.Scan(view, e, buffer, func(piece block.Extent, data []byte) (bool, error) {
			for run, data := range block.NonZero(piece.Start, data) {
				b.Zero(block.Extent{Start: next, End: run.Start})
				b.Write(run.Start, data)
				next = run.End
			}
			if maxBytes -= piece.Bytes(); maxBytes <= 0 {
				e.End = piece.End
			}
			return maxBytes > 0, nil
		})
		if err != nil {
			return nil, nil, err
		}
		b.Zero(block.Extent{Start: next, End: e.End})
		covered = append(covered, e)
	}
	return b, covered, nil
}
