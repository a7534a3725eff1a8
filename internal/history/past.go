package history

import (
	"cmp"
	"crypto/subtle"
	"slices"

	"rmirror/internal/block"
)

// Past reads the group as it was at a recorded moment. It is valid while its view is.
type Past struct {
	view *View
	at   position
	base block.View
}

// Past returns the state at a moment that is not Recent. base must hold still at the
// state after the view's Sequence.
func (v *View) Past(m Moment, base block.View) *Past { return &Past{v, m.At, base} }

// Layout returns the moment's volumes, given those of the base.
func (p *Past) Layout(base block.Layout) (block.Layout, error) {
	s, at, err := p.view.next(layoutKey, p.at)
	if s == nil {
		return base, p.view.explain(err)
	}
	e, err := p.view.entry(s, at)
	if err != nil {
		return base, p.view.explain(err)
	}
	return *e.Events.Layout, nil
}

// cursors yields one for each run that has entries after the moment, oldest first.
func (p *Past) cursors(yield func(*cursor) bool) {
	for _, r := range p.view.runs() {
		if r.end > p.at && r.start < p.view.tip.end && !yield(&cursor{run: r, cache: p.view.log.cache}) {
			return
		}
	}
}

// versions visits the versions after the moment of an extent's blocks, those of each
// block oldest first, until wanted refuses that block.
func (p *Past) versions(e block.Extent, wanted func(block.Address) bool, visit func(*segment, pair) error) error {
	for c := range p.cursors {
		for c.seek(pair{e.Start, p.at}); c.valid() && c.pair().key < e.End; {
			switch next := c.pair(); {
			case next.at >= p.view.tip.end || !wanted(next.key):
				c.seek(pair{next.key + 1, p.at})
			case next.at < p.at:
				c.seek(pair{next.key, p.at})
			default:
				if err := visit(c.run.segment, next); err != nil {
					return err
				}
				c.next()
			}
		}
		if c.err != nil {
			return c.err
		}
	}
	return nil
}

// chain is the versions of one block that have been added up.
type chain struct {
	// checksum is that of the first, which is the content that is wanted.
	checksum uint32
	// last is nil before the first, and ended says that the last refers to no other.
	last  *damage
	ended bool
}

// ReadBlocks implements block.Reader. Parities add up in any order, so each block's are
// followed forwards until a whole version, or else the base, ends them.
func (p *Past) ReadBlocks(into []byte, start block.Address) error {
	clear(into)
	chains := make([]chain, len(into)/block.Size)
	e := block.Extent{Start: start, End: start + block.Address(len(chains))}
	err := p.versions(e, func(at block.Address) bool { return !chains[at-start].ended }, func(s *segment, found pair) error {
		return p.addVersion(&chains[found.key-start], into[(found.key-start)*block.Size:][:block.Size], s, found)
	})
	if err == nil {
		err = p.addBase(chains, into, start)
	}
	for i, c := range chains {
		if err == nil && c.last != nil && checksum(into[i*block.Size:][:block.Size]) != c.checksum {
			c.last.mismatch, err = start+block.Address(i), c.last
		}
	}
	return p.view.explain(err)
}

var zeroChecksum = checksum(make([]byte, block.Size))

func (p *Past) addVersion(c *chain, sum []byte, s *segment, found pair) error {
	e, err := p.view.entry(s, found.at)
	if err != nil {
		return err
	}
	i, held := slices.BinarySearchFunc(e.versions, found.key, func(v version, at block.Address) int { return cmp.Compare(v.address, at) })
	if !held {
		return s.damagedAt(found.at)
	}
	v := e.versions[i]
	if v.form == zeroes {
		v.checksum = zeroChecksum
	} else {
		subtle.XORBytes(sum, sum, e.payload[v.slot*block.Size:][:block.Size])
	}
	if c.last == nil {
		c.checksum = v.checksum
	}
	c.last, c.ended = s.damagedAt(found.at), v.form != parity
	return nil
}

func (p *Past) addBase(chains []chain, into []byte, start block.Address) error {
	var buffer []byte
	var end int
	for first := 0; first < len(chains); first = end + 1 {
		begun := false
		for end = first; end < len(chains) && !chains[end].ended; end++ {
			begun = begun || chains[end].last != nil
		}
		sum := into[first*block.Size : end*block.Size]
		base := sum
		if begun {
			buffer = slices.Grow(buffer[:0], len(sum))[:len(sum)]
			base = buffer
		}
		if len(sum) == 0 {
			continue
		}
		if err := p.base.ReadBlocks(base, start+block.Address(first)); err != nil {
			return err
		}
		if begun {
			subtle.XORBytes(sum, sum, base)
		}
	}
	return nil
}

// FirstData implements block.View.
func (p *Past) FirstData(e block.Extent) (block.Address, error) {
	first, err := p.base.FirstData(e)
	if err != nil {
		return 0, err
	}
	for c := range p.cursors {
		if c.seek(pair{key: e.Start}); c.err != nil {
			return 0, p.view.explain(c.err)
		}
		if c.valid() {
			first = min(first, c.pair().key)
		}
	}
	return first, nil
}

// Changed returns the blocks of a layout that may differ between the moment and the base.
func (p *Past) Changed(layout block.Layout) (*block.Set, error) {
	changed := new(block.Set)
	for _, volume := range layout.Volumes {
		err := p.versions(volume.Extent(), func(at block.Address) bool { return !changed.Contains(at) }, func(_ *segment, found pair) error {
			changed.Add(block.Extent{Start: found.key, End: found.key + 1})
			return nil
		})
		if err != nil {
			return nil, p.view.explain(err)
		}
	}
	return changed, nil
}
