package batch

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/delta"
)

// MismatchError says that blocks rebuilt from the volumes are not what was
// written: the volumes are damaged, or not in the state that the batch follows.
type MismatchError struct {
	// Sources lists the blocks that the failed parts read, in order. If there
	// are more than MaxExtents extents, it lists the first of them.
	Sources []block.Extent
}

func (e *MismatchError) Error() string {
	var bytes int64
	for _, source := range e.Sources {
		bytes += source.Bytes()
	}
	return fmt.Sprintf("rebuilt data fails its checksum: the %d bytes that it was built from are not all as on the primary", bytes)
}

// add merges extents, in any order, into the sources.
func (e *MismatchError) add(extents []block.Extent) {
	all := slices.Concat(e.Sources, extents)
	slices.SortFunc(all, func(a, b block.Extent) int { return cmp.Compare(a.Start, b.Start) })
	e.Sources = all[:0]
	for _, next := range all {
		if last := len(e.Sources) - 1; last >= 0 && next.Start <= e.Sources[last].End {
			e.Sources[last].End = max(e.Sources[last].End, next.End)
		} else if len(e.Sources) < MaxExtents {
			e.Sources = append(e.Sources, next)
		}
	}
}

// Decode rebuilds a batch on up to workers goroutines, the caller's among them,
// and checks every block. before is the group just before the batch; if it is
// nil, the batch may not refer to it. The result does not point into encoded.
//
// The input may be hostile. An error is before's own, or a *MismatchError, or
// wraps codec.ErrMalformed.
func Decode(encoded []byte, before block.Reader, workers int) (*Batch, error) {
	outline, length, err := ReadOutline(encoded)
	if err != nil {
		return nil, err
	}
	d := decoding{before: before, seed: checksumSeed(encoded[:length])}
	for _, e := range outline.Written {
		for at := e.Start; at < e.End; at++ {
			d.addresses = append(d.addresses, at)
		}
	}
	r := codec.NewReader(encoded[length:])
	for rest := len(d.addresses) * block.Size; rest > 0; rest -= delta.PartSize {
		d.parts = append(d.parts, readPart(r, encoded, min(rest, delta.PartSize)))
	}
	if err := r.Finish(); err != nil {
		return nil, err
	}

	d.batch = allocate(outline, d.addresses)
	d.errs = make([]error, len(d.parts))
	d.crew.run(len(d.parts), workers, func(number int) { d.errs[number] = d.decodePart(number) })
	// A later failure may be a mere consequence of the first.
	if err := cmp.Or(d.errs...); err != nil {
		d.batch.Release()
		return nil, err
	}
	return d.batch, nil
}

// allocate returns a batch whose chunks hold its blocks in order, yet to be filled.
func allocate(o Outline, addresses []block.Address) *Batch {
	b := &Batch{Head: o.Head, blocks: make(map[block.Address][]byte, len(addresses))}
	for _, e := range o.Zeroed {
		b.zeroed = block.Append(b.zeroed, e)
	}
	for _, at := range addresses {
		b.blocks[at] = b.newBlock()
	}
	return b
}

// decoding is one call of Decode. Each part's job owns the chunk and the entry
// of errs with its number, and reads an earlier chunk once that job has ended.
type decoding struct {
	before    block.Reader
	seed      uint64
	addresses []block.Address
	parts     []encodedPart
	batch     *Batch
	errs      []error
	crew      crew

	mismatchMutex sync.Mutex
	mismatch      MismatchError
}

// decoder is the working memory for one part that is a delta.
type decoder struct {
	deltas delta.Decoder
	script [delta.PartSize]byte
}

var decoderPool = sync.Pool{New: func() any { return new(decoder) }}

func (d *decoding) decodePart(number int) error {
	encoded, addresses := d.parts[number], delta.PartOf(d.addresses, number)
	part := delta.Part{Number: number, Addresses: addresses, Data: d.batch.chunks[number][:len(addresses)*block.Size]}
	if encoded.delta == NoDelta {
		if err := encoded.literals.decompress(part.Data); err != nil {
			return err
		}
		return d.check(part, nil)
	}

	w := decoderPool.Get().(*decoder)
	defer decoderPool.Put(w)
	script := delta.Script{Ops: w.script[:encoded.ops.size], Literals: w.script[encoded.ops.size:][:encoded.literals.size]}
	err := cmp.Or(encoded.ops.decompress(script.Ops), encoded.literals.decompress(script.Literals))
	if err != nil {
		return err
	}
	if encoded.delta == XOR {
		err = w.deltas.XOR(part, script, d.before)
	} else {
		err = w.deltas.Deep(part, script, d.before, d.earlierPart)
	}
	if err != nil {
		return err
	}
	return d.check(part, w.deltas.Sources())
}

func (d *decoding) earlierPart(number int) []byte {
	d.crew.await(number)
	return d.batch.chunks[number][:]
}

// check compares a part with its checksum. sources is what it read of the volumes.
func (d *decoding) check(part delta.Part, sources []block.Extent) error {
	switch {
	case partChecksum(d.seed, part) == d.parts[part.Number].checksum:
		return nil
	case len(sources) == 0:
		return fmt.Errorf("%w: the data from %v on fails its checksum", codec.ErrMalformed, part.Addresses[0])
	}
	d.mismatchMutex.Lock()
	defer d.mismatchMutex.Unlock()
	d.mismatch.add(sources)
	return &d.mismatch
}
