package store

import (
	"bytes"
	"slices"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/journal"
)

// records returns the journal's records of a batch's changes, for some of its extents.
func (b *Sealed) records(zeroed, written []block.Extent) []journal.Record {
	records := make([]journal.Record, 0, len(zeroed)+len(written)+1)
	for _, e := range zeroed {
		records = append(records, journal.Record{Kind: journal.Zero, Extent: e})
	}
	for _, e := range written {
		at := e.Start
		for data := range b.Data(e) {
			for len(data) > 0 {
				piece := data[:min(len(data), journal.MaxPayload)]
				end := at + block.Address(len(piece)/block.Size)
				records = append(records, journal.Record{Kind: journal.Write, Extent: block.Extent{Start: at, End: end}, Data: piece})
				at, data = end, data[len(piece):]
			}
		}
	}
	return records
}

// beyond returns the extents that turn the start of a batch, which is journaled, into the
// whole. The journal had room for those. It may have none for the start a second time, and
// cannot be trimmed before the seal.
func (b *Sealed) beyond(start *Sealed) (zeroed, written []block.Extent) {
	zeroes := holes(b.Batch)
	zeroes.Remove(slices.Collect(holes(start.Batch).All())...)
	journaled, wanted := make([]byte, block.Size), make([]byte, block.Size)
	for _, e := range b.Written {
		for at := e.Start; at < e.End; at++ {
			if !start.Read(journaled, at) || !b.Read(wanted, at) || !bytes.Equal(journaled, wanted) {
				written = block.Append(written, block.Extent{Start: at, End: at + 1})
			}
		}
	}
	return slices.Collect(zeroes.All()), written
}

// holes returns the blocks that a batch zeroes, and does not write afterwards.
func holes(b *batch.Batch) *block.Set {
	set := new(block.Set)
	set.Add(b.Zeroed()...)
	set.Remove(b.Written()...)
	return set
}
