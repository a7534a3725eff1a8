package delta

import "rmirror/internal/block"

const cacheBlocks = 64

// cache holds the blocks lately read from the volumes. An address has one slot,
// and neighbours have neighbouring slots, so that a run is read with one call.
type cache struct {
	before block.Reader
	held   [cacheBlocks]block.Address // zero, which is in no volume, for none
	data   [cacheBlocks * block.Size]byte
}

// reset empties the cache, and has it read from before.
func (c *cache) reset(before block.Reader) {
	c.before = before
	clear(c.held[:])
}

func (c *cache) holds(at block.Address) bool { return c.held[at%cacheBlocks] == at }

// read returns the first blocks of an extent, at least one, and valid until the next call.
func (c *cache) read(e block.Extent) ([]byte, error) {
	slot := int(e.Start % cacheBlocks)
	if c.holds(e.Start) {
		return c.data[slot*block.Size:][:block.Size], nil
	}
	blocks := min(int(e.End-e.Start), cacheBlocks-slot)
	held, data := c.held[slot:][:blocks], c.data[slot*block.Size:][:blocks*block.Size]
	if err := c.before.ReadBlocks(data, e.Start); err != nil {
		clear(held)
		return nil, err
	}
	for i := range held {
		held[i] = e.Start + block.Address(i)
	}
	return data, nil
}

// firstExtent returns the longest extent that a sorted list of addresses starts with.
func firstExtent(addresses []block.Address) block.Extent {
	e := block.Extent{Start: addresses[0], End: addresses[0] + 1}
	for _, at := range addresses[1:] {
		if at != e.End {
			break
		}
		e.End++
	}
	return e
}
