package bucketpack

import (
	"cmp"
	"context"
	"slices"

	"rmirror/internal/block"
)

// Tidy takes one step towards a policy, and changes no block. It returns what Commit
// does, or no map if nothing is left to do. It leaves damaged packs where they are.
func (m *Map) Tidy(ctx context.Context, serial Serial, policy Policy) (*Map, []ObjectID, error) {
	const maxEdits = 1 << 17 // which well-compressed blocks reach within few bytes
	c, err := m.Change(ctx, serial)
	if err != nil {
		return nil, nil, err
	}
	defer c.Close()
	s := m.shelf
	sound := slices.DeleteFunc(slices.Clone(c.table), func(p pack) bool { return s.isDamaged(p.id) })
	for _, mv := range newPlanner(policy, sound, s.packBytes, s.classes.Cold != "").plan() {
		for _, p := range mv.from {
			if len(c.edits) >= maxEdits {
				break
			}
			if p.tier == Index {
				err = c.renewNodes(p)
			} else {
				err = c.moveBlocks(p, mv, min(mv.slots, int(p.live)))
			}
			if mv.slots -= int(p.live); err != nil {
				return nil, nil, err
			}
		}
		c.send()
	}
	if len(c.edits) == 0 {
		return nil, nil, nil
	}
	return c.Commit()
}

// moveBlocks moves the first of a pack's blocks that are in use.
func (c *Change) moveBlocks(p pack, mv move, count int) error {
	const blocksAtOnce = 256
	_, addresses, err := c.shelf.contents(c.ctx, p)
	if err != nil {
		return err
	}
	blocks := make([]Wanted, len(addresses))
	for i, at := range slices.Sorted(slices.Values(addresses)) {
		blocks[i].At = at
	}
	if err := c.base.locate(c.ctx, blocks); err != nil {
		return err
	}
	blocks = slices.DeleteFunc(blocks, func(b Wanted) bool { return b.ref.pack() != p.number })
	slices.SortFunc(blocks, func(a, b Wanted) int { return cmp.Compare(a.ref, b.ref) })

	buffer := make([]byte, min(count, blocksAtOnce)*block.Size)
	for some := range slices.Chunk(blocks[:min(count, len(blocks))], blocksAtOnce) {
		for i := range some {
			some[i].Into = buffer[i*block.Size:][:block.Size]
		}
		if err := c.base.readLocated(c.ctx, some); err != nil {
			return err
		}
		for _, b := range some {
			r, err := c.put(mv.to, mv.age, b.At, b.Into)
			if err != nil {
				return err
			}
			c.edits = append(c.edits, edit{b.At, r, moved})
		}
	}
	return nil
}

// renewNodes has the nodes of a pack that are in use written again.
func (c *Change) renewNodes(p pack) error {
	_, addresses, err := c.shelf.contents(c.ctx, p)
	for slot, at := range addresses {
		_, err := c.base.leaf(c.ctx, at, func(r ref) {
			if r == p.ref(slot) {
				c.edits = append(c.edits, edit{at: at, kind: renewed})
			}
		})
		if err != nil {
			return err
		}
	}
	return err
}
