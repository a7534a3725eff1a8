package batch

import (
	"maps"
	"slices"
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/delta"
)

// Delta names a way to send blocks in terms of what the mirror holds already.
type Delta uint8

const (
	// NoDelta sends the blocks themselves.
	NoDelta Delta = iota
	// XOR sends a block's parity with its old content, where that is shorter.
	XOR
	// Deep sends literals, and copies from anywhere in the group's volumes and
	// from earlier in the batch.
	Deep
)

// Options says how to encode a batch. The zero value sends it as it is.
type Options struct {
	Compression Compression
	Delta       Delta
	// Workers is the most goroutines that encode parts, the caller's among them.
	// It has no effect on the output.
	Workers int
	// Before is the group just before the batch, exactly as the mirror holds it.
	// If it is nil, Deep refers only to the batch itself, and XOR has no effect.
	Before block.Reader
	// Layout lists the volumes of Before. Nothing outside them is referred to.
	Layout block.Layout
	// Index, unless nil, gives Deep hints, and learns the batch's content.
	Index *delta.Index
}

// Encode appends the encoding of a batch, which must be within MaxBytes and
// MaxExtents. Written blocks that hold only zeroes become zeroed extents. It
// fails only if o.Before does.
func Encode(into []byte, b *Batch, o Options) ([]byte, error) {
	outline, target := b.outline()
	e := encoding{Options: o, target: target, out: outline.append(into)}
	e.seed = checksumSeed(e.out)
	if o.Delta == Deep {
		e.search = delta.NewSearch(target, e.before(), o.Index)
		defer e.search.Finish()
		new(crew).run(target.Parts(), o.Workers, e.search.Scan)
		e.search.Link()
	}
	e.crew.run(target.Parts(), o.Workers, e.encodePart)
	if e.err != nil {
		return into, e.err
	}
	return e.out, nil
}

// outline returns the outline to send, and the blocks of its written extents.
func (b *Batch) outline() (Outline, delta.Target) {
	o := Outline{Head: b.Head}
	addresses := slices.AppendSeq(make([]block.Address, 0, len(b.blocks)), maps.Keys(b.blocks))
	slices.Sort(addresses)
	target := delta.Target{Addresses: addresses[:0], Blocks: make([][]byte, 0, len(addresses))}
	zeroed := Batch{zeroed: b.Zeroed()}
	for _, at := range addresses {
		data, e := b.blocks[at], block.Extent{Start: at, End: at + 1}
		if block.IsZero(data) && len(zeroed.zeroed) < MaxExtents {
			zeroed.Zero(e)
			continue
		}
		o.Written = block.Append(o.Written, e)
		target.Addresses, target.Blocks = append(target.Addresses, at), append(target.Blocks, data)
	}
	o.Zeroed = zeroed.zeroed
	return o, target
}

// encoding is one call of Encode. Parts are encoded at the same time, each in
// an encoder of its own. Then each waits for the part before it, and so takes
// its turn as the owner of out and err.
type encoding struct {
	Options
	target delta.Target
	search *delta.Search // for Deep
	seed   uint64
	crew   crew

	out []byte
	err error
}

// encoder is the working memory for one part.
type encoder struct {
	compressor
	deltas   delta.Encoder
	gathered []byte
}

var encoderPool = sync.Pool{New: func() any { return new(encoder) }}

func (o *Options) before() delta.Volumes { return delta.Volumes{Reader: o.Before, Layout: o.Layout} }

func (e *encoding) encodePart(number int) {
	w := encoderPool.Get().(*encoder)
	defer encoderPool.Put(w)
	w.reset()
	part := e.target.Part(number, &w.gathered)
	encoded, err := e.shorten(w, part)
	encoded.checksum = partChecksum(e.seed, part)

	e.crew.await(number - 1)
	if e.err == nil {
		e.err = err
	}
	if length := encoded.length(); length > cap(e.out)-len(e.out) {
		// Expect the other parts to be like this one, to grow only once.
		e.out = slices.Grow(e.out, length*(e.target.Parts()-number))
	}
	e.out = encoded.append(e.out)
}

// shorten returns the part as a delta, or as it is if that is no longer.
func (e *encoding) shorten(w *encoder, part delta.Part) (encodedPart, error) {
	plain := func() encodedPart { return encodedPart{literals: w.compress(part.Data, e.Compression)} }
	var script delta.Script
	var err error
	switch {
	case e.Delta == Deep:
		script, err = w.deltas.Deep(part, e.search)
	case e.Delta == XOR && e.Before != nil:
		script, err = w.deltas.XOR(part, e.before())
	default:
		return plain(), nil
	}
	if err != nil {
		return encodedPart{}, err
	}
	if script.Len()+maxPartFraming > len(part.Data) {
		return plain(), nil
	}
	encoded := encodedPart{delta: e.Delta, ops: w.compress(script.Ops, e.Compression), literals: w.compress(script.Literals, e.Compression)}
	// A deep script's literals are a subset of the data, but parity may compress worse than it.
	if e.Delta == XOR {
		if other := plain(); other.length() <= encoded.length() {
			return other, nil
		}
	}
	return encoded, nil
}
