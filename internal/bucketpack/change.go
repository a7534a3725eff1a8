package bucketpack

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/objectstore"
	"rmirror/internal/random"
)

// Change makes a new version of a map. Packs are sent in the background as they fill.
// One goroutine uses it, and must end with Close.
type Change struct {
	// Replaced, unless nil, learns of each written block what it replaces.
	Replaced func(at block.Address, tier Tier, existed bool)

	ctx     context.Context
	fail    context.CancelCauseFunc
	sending sync.WaitGroup

	base     *Map
	shelf    *Shelf
	serial   Serial
	lastPack uint64
	table    table
	touched  map[uint64]bool // the numbers of the rows that have changed
	open     *packer         // holds one of the site's uploads

	edits []edit
	zeros []block.Extent

	// stored has the objects that have arrived, until Commit gives them to a map. The shelf's mu guards it.
	stored []ObjectID
}

// edit is a change to one address.
type edit struct {
	at   block.Address
	ref  ref
	kind editKind
}

type editKind uint8

const (
	written editKind = iota
	moved
	// renewed changes no block, and has the nodes above the address written again.
	renewed
)

// Change begins a change, for the manifest with a serial.
func (m *Map) Change(ctx context.Context, serial Serial) (*Change, error) {
	t, err := m.table(ctx)
	if err != nil {
		return nil, err
	}
	c := &Change{base: m, shelf: m.shelf, serial: serial, lastPack: m.root.LastPack, table: slices.Clone(t), touched: map[uint64]bool{}}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	return c, nil
}

// Close gives up what Commit has not finished.
func (c *Change) Close() {
	c.fail(nil)
	c.sending.Wait()
	if c.open != nil {
		<-c.shelf.uploads
	}
	c.shelf.mu.Lock()
	defer c.shelf.mu.Unlock()
	c.shelf.abandoned = append(c.shelf.abandoned, c.stored...)
}

func (c *Change) newID() ObjectID { return ObjectID{c.serial, random.Uint64()} }

// Zero zeroes extents, before any Write. All of a change's are in order, and apart.
func (c *Change) Zero(extents ...block.Extent) { c.zeros = append(c.zeros, extents...) }

// Write sets a block, at most once. The order of the calls is that of LRU-W.
func (c *Change) Write(at block.Address, data []byte) (err error) {
	e := edit{at: at}
	if !block.IsZero(data) {
		e.ref, err = c.put(Hot, 0, at, data)
	}
	c.edits = append(c.edits, e)
	return err
}

// put adds an item to the open pack. One that it begins has the given age, or with 0 the newest.
func (c *Change) put(tier Tier, age uint64, at block.Address, item []byte) (ref, error) {
	if p := c.open; p != nil && (p.tier != tier || len(p.data) >= c.shelf.packBytes || p.slots == maxSlots) {
		c.send()
	}
	if c.open == nil {
		select {
		case c.shelf.uploads <- struct{}{}:
		case <-c.ctx.Done():
			return 0, context.Cause(c.ctx)
		}
		c.lastPack++
		c.open = c.shelf.newPacker(pack{number: c.lastPack, id: c.newID(), age: cmp.Or(age, c.lastPack), tier: tier})
	}
	return c.open.add(at, item, c.shelf.packBytes), context.Cause(c.ctx)
}

// send ends the open pack, if there is one.
func (c *Change) send() {
	p, s := c.open, c.shelf
	if p == nil {
		return
	}
	p.finish()
	c.open, c.table, c.touched[p.number] = nil, append(c.table, p.pack), true
	c.sending.Go(func() {
		defer func() { <-s.uploads }()
		upload := objectstore.Upload{Name: s.Name(p.id), Data: p.data, Class: s.classes.Hot}
		if p.tier == Cold {
			upload.Class = s.classes.Cold
		}
		if _, err := s.store.Put(c.ctx, upload); err != nil {
			c.fail(err)
			return
		}
		if s.cache != nil && p.tier != Cold {
			s.cache.keep(p.id, p.data, 0)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		c.stored = append(c.stored, p.id)
	})
}

// Commit returns the new map once all its objects are stored, and the objects of the
// old one that it does not need.
func (c *Change) Commit() (*Map, []ObjectID, error) {
	c.send()
	slices.SortStableFunc(c.edits, func(a, b edit) int { return cmp.Compare(a.at, b.at) })
	root, top := c.base.root, ref(c.base.root.Top)
	if len(c.edits)+len(c.zeros) > 0 {
		var err error
		if top, err = c.rewrite(top, topLevel, 0, c.zeros, c.edits); err != nil {
			return nil, nil, err
		}
	}
	c.send()
	dropped, err := c.saveTable(c.ctx, &root)
	if err != nil {
		return nil, nil, err
	}
	c.sending.Wait()
	if err := context.Cause(c.ctx); err != nil {
		return nil, nil, err
	}
	root.Top, root.LastPack, root.Usage = uint64(top), c.lastPack, c.table.usage(root.Parts)
	next, rows := c.shelf.Open(root), c.table
	next.loaded.Store(&rows)
	c.stored = nil
	return next, dropped, nil
}

// rewrite returns a node after the zeros and edits that touch it. It holds only the
// nodes on one path in memory.
func (c *Change) rewrite(old ref, level int, base block.Address, zeros []block.Extent, edits []edit) (ref, error) {
	n, err := c.shelf.node(c.ctx, c.table, old)
	if err != nil {
		return 0, err
	}
	if _, err := c.release(old); err != nil {
		return 0, err
	}
	var children [fanout]ref
	n.expand(&children)
	for i, child := range children {
		start := base + block.Address(i)*childSpan(level)
		end := start + childSpan(level)
		for len(zeros) > 0 && zeros[0].End <= start {
			zeros = zeros[1:]
		}
		var z, e int
		for z < len(zeros) && zeros[z].Start < end {
			z++
		}
		for e < len(edits) && edits[e].at < end {
			e++
		}
		switch {
		case e == 0 && (z == 0 || child == 0):
		case level > 0:
			children[i], err = c.rewrite(child, level-1, start, zeros[:z], edits[:e])
		default:
			children[i], err = c.replace(child, z > 0, edits[:e])
		}
		if edits = edits[e:]; err != nil {
			return 0, err
		}
	}
	if n = condense(&children); len(n) == 0 {
		return 0, nil
	}
	r, err := c.put(Index, 0, base, n.encode())
	if err == nil {
		c.shelf.keepNode(place{c.open.id, r.slot()}, n)
	}
	return r, err
}

// replace returns a block's slot after the changes to it.
func (c *Change) replace(old ref, zeroed bool, edits []edit) (ref, error) {
	i := slices.IndexFunc(edits, func(e edit) bool { return e.kind != renewed })
	if i < 0 && !zeroed {
		return old, nil
	}
	tier, err := c.release(old)
	if i < 0 {
		return 0, err
	}
	if edits[i].kind == written && c.Replaced != nil {
		c.Replaced(edits[i].at, tier, old != 0)
	}
	return edits[i].ref, err
}

// release notes that a slot is no longer in use.
func (c *Change) release(r ref) (Tier, error) {
	if r == 0 {
		return 0, nil
	}
	p, err := c.table.find(r)
	if err != nil {
		return 0, err
	}
	p.live--
	c.touched[p.number] = true
	return p.tier, nil
}
