package bucketpack

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/monitor"
)

// Root is all that is needed to open a map. The zero value is an empty one.
type Root struct {
	Top      uint64 `json:"top"`
	LastPack uint64 `json:"last_pack"`
	// The table is its parts, and then the recent rows, each over what came before.
	Parts  []Part `json:"parts,omitempty"`
	Recent []byte `json:"recent,omitempty"`
	Usage  Usage  `json:"usage"`
}

// Map is one version of a space of blocks. It never changes, and is safe for concurrent use.
type Map struct {
	shelf *Shelf
	root  Root

	loading monitor.Turn
	loaded  atomic.Pointer[table]
}

// Open returns a map. It reads nothing until it is used.
func (s *Shelf) Open(root Root) *Map { return &Map{shelf: s, root: root, loading: monitor.NewTurn()} }

// Root returns what opens the map again.
func (m *Map) Root() Root { return m.root }

func (m *Map) table(ctx context.Context) (table, error) {
	if t := m.loaded.Load(); t != nil {
		return *t, nil
	}
	m.loading.Take()
	defer m.loading.Done()
	if m.loaded.Load() == nil {
		t, err := m.shelf.readTable(ctx, m.root)
		if err != nil {
			return nil, err
		}
		m.loaded.Store(&t)
	}
	return *m.loaded.Load(), nil
}

// Objects returns all the objects that the map needs.
func (m *Map) Objects(ctx context.Context) (map[ObjectID]bool, error) {
	t, err := m.table(ctx)
	return m.objects(t), err
}

func (m *Map) objects(t table) map[ObjectID]bool {
	ids := make(map[ObjectID]bool, len(t))
	for _, p := range t {
		ids[p.id] = true
	}
	for _, part := range m.root.Parts {
		ids[part.ID] = true
	}
	return ids
}

// Damage names an object that the map needs, and that has been found damaged, if one has.
func (m *Map) Damage() error {
	s := m.shelf
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.damaged) == 0 {
		return nil
	}
	if t := m.loaded.Load(); t != nil {
		needed := m.objects(*t)
		maps.DeleteFunc(s.damaged, func(id ObjectID, _ error) bool { return !needed[id] })
	}
	var first error
	for _, err := range s.damaged {
		if first == nil || err.Error() < first.Error() {
			first = err
		}
	}
	return first
}

// leaf returns the leaf that covers an address. visit, unless nil, sees each node on the way.
func (m *Map) leaf(ctx context.Context, at block.Address, visit func(ref)) (node, error) {
	t, err := m.table(ctx)
	if err != nil {
		return nil, err
	}
	for level, r := topLevel, ref(m.root.Top); ; level-- {
		if visit != nil {
			visit(r)
		}
		n, err := m.shelf.node(ctx, t, r)
		if level == 0 || n == nil || err != nil {
			return n, err
		}
		r = n.child(int(at / childSpan(level) % fanout))
	}
}

// Wanted is a block, and where to put it.
type Wanted struct {
	At   block.Address
	Into []byte

	ref ref
}

// locate finds the blocks' slots. It is quickest when they are in order.
func (m *Map) locate(ctx context.Context, blocks []Wanted) (err error) {
	var leaf node
	for i, b := range blocks {
		if i == 0 || b.At/fanout != blocks[i-1].At/fanout {
			if leaf, err = m.leaf(ctx, b.At, nil); err != nil {
				return err
			}
		}
		blocks[i].ref = leaf.child(int(b.At % fanout))
	}
	return nil
}

// Read reads blocks, and reorders the list. One that was never written is zeroes.
func (m *Map) Read(ctx context.Context, blocks []Wanted) error {
	if err := m.locate(ctx, blocks); err != nil {
		return err
	}
	slices.SortFunc(blocks, func(a, b Wanted) int { return cmp.Compare(a.ref, b.ref) })
	for ; len(blocks) > 0 && blocks[0].ref == 0; blocks = blocks[1:] {
		clear(blocks[0].Into)
	}
	return m.readLocated(ctx, blocks)
}

// readLocated reads blocks that are sorted by slot, with one request for those that are near each other.
func (m *Map) readLocated(ctx context.Context, blocks []Wanted) error {
	const maxGap, maxSpan, parallel = 4 * slotsPerFrame, 256, 8
	var reading errgroup.Group
	reading.SetLimit(parallel)
	var failed atomic.Bool
	for len(blocks) > 0 && !failed.Load() {
		first, n := blocks[0].ref, 1
		for n < len(blocks) && blocks[n].ref.pack() == first.pack() && blocks[n].ref-blocks[n-1].ref <= maxGap && blocks[n].ref-first < maxSpan {
			n++
		}
		span := blocks[:n]
		if blocks = blocks[n:]; len(blocks) == 0 {
			err := m.readSpan(ctx, span)
			return cmp.Or(reading.Wait(), err)
		}
		reading.Go(func() error {
			err := m.readSpan(ctx, span)
			if err != nil {
				failed.Store(true)
			}
			return err
		})
	}
	return reading.Wait()
}

func (m *Map) readSpan(ctx context.Context, span []Wanted) error {
	p, err := m.loaded.Load().find(span[0].ref)
	if err != nil {
		return err
	}
	slots := make([]int, len(span))
	for i, b := range span {
		slots[i] = b.ref.slot()
	}
	return m.shelf.readSlots(ctx, *p, slots, func(i int, item []byte) error {
		if copy(span[i].Into, item) != block.Size {
			return codec.ErrMalformed
		}
		return nil
	})
}

// FirstRun returns the first blocks of an extent that have been written, or an empty
// extent at its end. More may follow them directly.
func (m *Map) FirstRun(ctx context.Context, e block.Extent) (block.Extent, error) {
	t, err := m.table(ctx)
	if err != nil {
		return block.Extent{}, err
	}
	return m.firstRun(ctx, t, ref(m.root.Top), topLevel, 0, e)
}

func (m *Map) firstRun(ctx context.Context, t table, r ref, level int, base block.Address, e block.Extent) (block.Extent, error) {
	none, span := block.Extent{Start: e.End, End: e.End}, childSpan(level)
	n, err := m.shelf.node(ctx, t, r)
	from := int((max(e.Start, base) - base) / span)
	for _, children := range n.from(from) {
		for i := max(from, int(children.first)); i < children.end(); i++ {
			start := base + block.Address(i)*span
			switch {
			case start >= e.End:
				return none, nil
			case level == 0:
				return block.Extent{Start: start, End: min(e.End, base+block.Address(children.end()))}, nil
			}
			found, err := m.firstRun(ctx, t, children.ref+ref(i-int(children.first)), level-1, start, e)
			if err != nil || !found.Empty() {
				return found, err
			}
		}
	}
	return none, err
}
