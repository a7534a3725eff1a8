package bucketpack

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/objectstore"
)

// maxPacks bounds a table, all of which is in memory.
const maxPacks = 1 << 21

// pack is one row of the table.
type pack struct {
	number uint64
	id     ObjectID
	// age orders packs by when their data was written, also after it has been moved.
	age                uint64
	size, contentsSize uint32
	slots, live        uint16
	tier               Tier
}

// liveBytes assumes that the slots of one pack are about equally large.
func (p pack) liveBytes() int64 { return int64(p.size) * int64(p.live) / int64(p.slots) }

// table is sorted by number.
type table []pack

func (t table) index(number uint64) (int, bool) {
	return slices.BinarySearchFunc(t, number, func(p pack, number uint64) int { return cmp.Compare(p.number, number) })
}

func (t table) find(r ref) (*pack, error) {
	i, found := t.index(r.pack())
	if !found {
		return nil, fmt.Errorf("%w: the tree names pack %d, which the table lacks", codec.ErrMalformed, r.pack())
	}
	return &t[i], nil
}

// encode writes each row as nine varints. A row with no live slot deletes its pack.
func (t table) encode() (out []byte) {
	for _, p := range t {
		for _, field := range []uint64{p.number, uint64(p.id.Serial), p.id.Random, p.number - p.age,
			uint64(p.size), uint64(p.contentsSize), uint64(p.slots), uint64(p.live), uint64(p.tier)} {
			out = binary.AppendUvarint(out, field)
		}
	}
	return out
}

func parseTable(data []byte) (t table, err error) {
	r := codec.NewReader(data)
	for r.Len() > 0 {
		p := pack{number: r.Uvarint(), id: ObjectID{Serial(r.Uvarint()), r.Uvarint()}}
		p.age, p.size = p.number-r.Uvarint(), uint32(r.Count(1<<30))
		p.contentsSize, p.slots = uint32(r.Count(int(p.size))), uint16(r.Count(maxSlots))
		p.live, p.tier = uint16(r.Count(int(p.slots))), Tier(r.Count(int(tiers-1)))
		if p.slots == 0 || len(t) > 0 && p.number <= t[len(t)-1].number {
			r.Fail("a pack is empty or out of order")
		}
		t = append(t, p)
	}
	return t, r.Finish()
}

// with returns the table after some later rows.
func (t table) with(later table) table {
	merged := make(table, 0, len(t)+len(later))
	for _, p := range later {
		i, found := t.index(p.number)
		merged = append(append(merged, t[:i]...), p)
		if found {
			i++
		}
		t = t[i:]
	}
	return append(merged, t...)
}

func (t table) living() table { return slices.DeleteFunc(t, func(p pack) bool { return p.live == 0 }) }

// Part is an object with rows of the table.
type Part struct {
	ID    ObjectID `json:"id"`
	Bytes int64    `json:"bytes"`
	Rows  int      `json:"rows"`
}

func (s *Shelf) readPart(ctx context.Context, part Part) (table, error) {
	blob, err := s.download(ctx, part.ID, block.Range{Length: part.Bytes})
	if err != nil {
		return nil, err
	}
	var rows table
	if blob, err = s.key.OpenBlob(s.Name(part.ID), blob); err == nil {
		rows, err = parseTable(blob)
	}
	if err != nil {
		return nil, s.blame(part.ID, err)
	}
	return rows, nil
}

func (s *Shelf) readTable(ctx context.Context, root Root) (whole table, err error) {
	for _, part := range root.Parts {
		rows, err := s.readPart(ctx, part)
		if err != nil {
			return nil, err
		}
		whole = whole.with(rows)
	}
	recent, err := parseTable(root.Recent)
	return whole.with(recent).living(), err
}

// saveTable puts the rows that have changed into the root. When those are many they
// become a part, and when the parts outweigh the table it is written afresh. So the
// cost of a change follows the rows that it touches, and not the table's size.
func (c *Change) saveTable(ctx context.Context, root *Root) (dropped []ObjectID, err error) {
	const maxParts = 32
	maxRecent := max(4, c.shelf.packBytes>>15)
	var changed table
	for _, number := range slices.Sorted(maps.Keys(c.touched)) {
		i, _ := c.table.index(number)
		if changed = append(changed, c.table[i]); c.table[i].live == 0 {
			dropped = append(dropped, c.table[i].id)
		}
	}
	if c.table = c.table.living(); len(c.table) > maxPacks {
		return nil, fmt.Errorf("a group has at most %d objects; spread its volumes over more groups", maxPacks)
	}
	rows, err := parseTable(root.Recent)
	if rows = rows.with(changed); len(root.Parts) == 0 {
		rows = rows.living()
	}
	if root.Recent = rows.encode(); err != nil || len(rows) <= maxRecent {
		return dropped, err
	}
	stored := len(rows)
	for _, part := range root.Parts {
		stored += part.Rows
	}
	if len(root.Parts) >= maxParts || stored > 2*len(c.table) {
		for _, part := range root.Parts {
			dropped = append(dropped, part.ID)
		}
		rows, root.Parts = c.table, nil
	}
	id := c.newID()
	blob := c.shelf.key.SealBlob(c.shelf.Name(id), rows.encode())
	root.Recent, root.Parts = nil, append(slices.Clip(root.Parts), Part{id, int64(len(blob)), len(rows)})
	_, err = c.shelf.store.Put(ctx, objectstore.Upload{Name: c.shelf.Name(id), Data: blob, Class: c.shelf.classes.Hot})
	return dropped, err
}

// Usage is the space that a map takes, in bytes as they are stored.
type Usage struct {
	Live    [tiers]int64 `json:"live"`
	Garbage int64        `json:"garbage"`
	Objects int          `json:"objects"`
}

func (t table) usage(parts []Part) Usage {
	u := Usage{Objects: len(t) + len(parts)}
	for _, p := range t {
		u.Live[p.tier] += p.liveBytes()
		u.Garbage += int64(p.size) - p.liveBytes()
	}
	for _, part := range parts {
		u.Live[Index] += part.Bytes
	}
	return u
}
