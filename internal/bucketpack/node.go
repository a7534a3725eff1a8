package bucketpack

import (
	"context"
	"encoding/binary"
	"sort"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

// The tree has six levels of nodes with 1,024 children. A leaf, at level 0, covers 4 MiB.
const (
	fanoutBits = 10
	fanout     = 1 << fanoutBits
	topLevel   = 5

	// End is past the last address of a map.
	End block.Address = 1 << (fanoutBits * (topLevel + 1))
)

// childSpan returns how many addresses each child of a node covers.
func childSpan(level int) block.Address { return 1 << (fanoutBits * level) }

// node is the children of a node that exist, in order.
type node []run

// run is neighbouring children in neighbouring slots.
type run struct {
	first, count uint16
	ref          ref
}

func (r run) end() int { return int(r.first) + int(r.count) }

// from returns the runs that have a child at or after an index.
func (n node) from(index int) node {
	return n[sort.Search(len(n), func(i int) bool { return n[i].end() > index }):]
}

func (n node) child(index int) ref {
	if rest := n.from(index); len(rest) > 0 && int(rest[0].first) <= index {
		return rest[0].ref + ref(index-int(rest[0].first))
	}
	return 0
}

func (n node) expand(children *[fanout]ref) {
	clear(children[:])
	for _, r := range n {
		for i := range r.count {
			children[r.first+i] = r.ref + ref(i)
		}
	}
}

func condense(children *[fanout]ref) (n node) {
	for i, child := range children {
		switch last := len(n) - 1; {
		case child == 0:
		case last >= 0 && n[last].end() == i && n[last].ref+ref(n[last].count) == child:
			n[last].count++
		default:
			n = append(n, run{uint16(i), 1, child})
		}
	}
	return n
}

// encode writes for each run the gap since the one before, its length, and the
// distance of its first slot from that of the one before (varints).
func (n node) encode() (out []byte) {
	var last run
	for _, r := range n {
		out = binary.AppendUvarint(out, uint64(int(r.first)-last.end()))
		out = binary.AppendUvarint(out, uint64(r.count))
		out, last = binary.AppendVarint(out, int64(r.ref-last.ref)), r
	}
	return out
}

func parseNode(data []byte) (n node, err error) {
	r := codec.NewReader(data)
	for last := (run{}); r.Len() > 0; n = append(n, last) {
		first := last.end() + r.Count(fanout-last.end())
		last = run{uint16(first), uint16(r.Count(fanout - first)), last.ref + ref(signed(r))}
	}
	return n, r.Finish()
}

func (s *Shelf) keepNode(at place, n node) { s.nodes.add(at, n, 16*cap(n)+entryMemory) }

func (s *Shelf) node(ctx context.Context, t table, r ref) (node, error) {
	if r == 0 {
		return nil, nil
	}
	p, err := t.find(r)
	if err != nil {
		return nil, err
	}
	n, known := s.nodes.get(place{p.id, r.slot()})
	if known {
		return n, nil
	}
	err = s.readSlots(ctx, *p, []int{r.slot()}, func(_ int, item []byte) (err error) {
		n, err = parseNode(item)
		return err
	})
	if err == nil {
		s.keepNode(place{p.id, r.slot()}, n)
	}
	return n, err
}
