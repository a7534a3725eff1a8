package batch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/delta"
)

func requireMalformed(t *testing.T, encoded []byte, before block.Reader, what string, args ...any) {
	t.Helper()
	if _, err := Decode(encoded, before, 2); !errors.Is(err, codec.ErrMalformed) {
		t.Fatalf(what+": got %v, want it to be malformed", append(args, err)...)
	}
}

// sample returns a small batch that every mode has something to do with.
func sample() (*group, *Batch) {
	c := newContent(1)
	old := c.text(4 * block.Size)
	g := newGroup(old)
	b := writing(g.at(0, 0), c.edited(slices.Concat(old[:2000], c.text(300), old[9000:])[:block.Size], 5))
	b.Zero(block.Span(1, 2*block.Size, block.Size))
	b.Head = Head{Point: 3, Stamp: 1000, Parent: 900, Layout: &g.layout}
	return g, b
}

func TestEveryDamagedByteIsDetected(t *testing.T) {
	g, b := sample()
	forEachMode(t, func(t *testing.T, o Options) {
		encoded := roundTrip(t, b, g.options(o))
		for i := range encoded {
			flip := byte(1) << (i % 8)
			encoded[i] ^= flip
			// Damage to a delta's last checksum looks like a wrong state of the volumes.
			if _, err := Decode(encoded, g, 1); o.Delta == NoDelta || i < len(encoded)-8 || !errors.As(err, new(*MismatchError)) {
				requireMalformed(t, encoded, g, "byte %d of %d flipped", i, len(encoded))
			}
			encoded[i] ^= flip
			requireMalformed(t, encoded[:i], g, "cut to %d bytes", i)
		}
		requireMalformed(t, append(encoded, 0), g, "a byte added")
	})
}

func TestPartsAreTiedToTheirPlace(t *testing.T) {
	b := writing(block.At(1, 0), newContent(2).random(2*delta.PartSize))
	encoded := roundTrip(t, b, Options{})
	_, length, err := ReadOutline(encoded)
	must(t, err)
	outline, parts := encoded[:length], encoded[length:]
	requireMalformed(t, slices.Concat(outline, parts[len(parts)/2:], parts[:len(parts)/2]), nil, "swapped parts")
	b.Point++
	requireMalformed(t, slices.Concat(roundTrip(t, b, Options{})[:length], parts), nil, "another batch's parts")
}

func TestAWrongStateIsAMismatchThatItsSourcesRepair(t *testing.T) {
	const damaged = 70 // a block of the second part
	for _, o := range modes()[3:] {
		c := newContent(3)
		old := c.random(3 * delta.PartSize)
		g := newGroup(old)
		data := c.edited(old, 20)
		copy(data[2*delta.PartSize:], data[delta.PartSize:][:10*block.Size]) // Deep carries the damage on
		o.Workers = 3
		encoded := roundTrip(t, writing(g.at(0, 0), data), g.options(o))

		mirror := newGroup(slices.Clone(old))
		mirror.volumes[1][damaged*block.Size+1234] ^= 1
		_, err := Decode(encoded, mirror, o.Workers)
		mismatch, ok := errors.AsType[*MismatchError](err)
		if !ok {
			t.Fatalf("%s: got %v, want a mismatch", modeName(o), err)
		}
		end := g.at(0, delta.PartSize/block.Size) - 1 // the first part is sound
		for _, e := range mismatch.Sources {
			if e.Start <= end || e.Empty() {
				t.Fatalf("%s: the sources are %v", modeName(o), mismatch.Sources)
			}
			end = e.End
			copy(mirror.volumes[1][e.Start.Offset():][:e.Bytes()], old[e.Start.Offset():])
		}
		_, err = Decode(encoded, mirror, o.Workers)
		must(t, err)
		requireMalformed(t, encoded, nil, "%s without the volumes", modeName(o))
	}
}

func TestSourcesAreMergedAndBounded(t *testing.T) {
	var scattered []block.Extent
	for at := block.Address(2 * (MaxExtents + 50)); at >= 10; at -= 2 {
		scattered = append(scattered, block.Extent{Start: at, End: at + 1})
	}
	var e MismatchError
	e.add(scattered)
	e.add([]block.Extent{{Start: 2, End: 4}, {Start: 1, End: 10}})
	if first := (block.Extent{Start: 1, End: 11}); len(e.Sources) != MaxExtents || e.Sources[0] != first || e.Sources[1].Start != 12 {
		t.Errorf("there are %d sources, starting with %v", len(e.Sources), e.Sources[:2])
	}
}

// forge returns a batch of one block whose outline and seal are sound.
func forge(p encodedPart) []byte {
	outline := Outline{Written: []block.Extent{block.Span(1, 0, block.Size)}}
	return p.append(outline.append(nil))
}

func TestAStreamMustHaveItsStatedSize(t *testing.T) {
	for _, how := range []Compression{LZ4, Zstd} {
		for _, size := range []int{block.Size - 1, block.Size + 1, 4 << 20} {
			s := new(compressor).compress(bytes.Repeat([]byte{1}, size), how)
			requireMalformed(t, forge(encodedPart{literals: s}), nil, "compression %d, %d bytes", how, size)
			s.size = block.Size
			requireMalformed(t, forge(encodedPart{literals: s}), nil, "compression %d, %d bytes in disguise", how, size)

			memory := make([]byte, 2*block.Size)
			if err := s.decompress(memory[:block.Size]); err == nil || !block.IsZero(memory[block.Size:]) {
				t.Errorf("compression %d, %d bytes: it wrote past its room, or got no error: %v", how, size, err)
			}
		}
	}
}

func TestAnOutlineMustBeOfThisVersionAndWithinLimits(t *testing.T) {
	tooMuch := Outline{Written: []block.Extent{block.Span(1, 0, MaxBytes), block.Span(2, 0, 1)}}
	newer := new(Outline).append(nil)
	newer[0]++
	for name, encoded := range map[string][]byte{"too much data": tooMuch.append(nil), "a newer version": withChecksum(newer[:len(newer)-8])} {
		if _, _, err := ReadOutline(encoded); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("%s: got %v, want it to be malformed", name, err)
		}
	}
}

func withChecksum(outline []byte) []byte {
	return binary.LittleEndian.AppendUint64(slices.Clip(outline), xxh3.Hash(outline))
}

// FuzzReadOutline adds the checksum itself, to get past it.
func FuzzReadOutline(f *testing.F) {
	_, b := sample()
	outline, _ := b.outline()
	encoded := outline.append(nil)
	f.Add(encoded[:len(encoded)-8])
	f.Fuzz(func(t *testing.T, data []byte) {
		got, _, err := ReadOutline(withChecksum(data))
		if err != nil {
			requireMalformed(t, withChecksum(data), nil, "a bad outline")
			return
		}
		again, _, err := ReadOutline(got.append(nil))
		if err != nil || !reflect.DeepEqual(again, got) {
			t.Fatalf("%+v is read back as %+v, %v", got, again, err)
		}
	})
}

// zeroFilled reads a group as a real one does, with zeroes outside the volumes.
func zeroFilled(g *group) block.Reader {
	return readerFunc(func(into []byte, start block.Address) error {
		data := g.volumes[start.Volume()]
		clear(into[copy(into, data[min(int64(len(data)), start.Offset()):]):])
		return nil
	})
}

func FuzzDecode(f *testing.F) {
	g, b := sample()
	for _, o := range modes() {
		f.Add(roundTrip(f, b, g.options(o)))
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		got, err := Decode(encoded, zeroFilled(g), 2)
		if err == nil {
			roundTrip(t, got, Options{})
		} else if !errors.Is(err, codec.ErrMalformed) && !errors.As(err, new(*MismatchError)) {
			t.Fatalf("unexpected kind of error: %v", err)
		}
	})
}

// FuzzDecodeSealedPart seals the part itself, to reach the decompressors and the scripts.
func FuzzDecodeSealedPart(f *testing.F) {
	g, b := sample()
	for _, o := range modes() {
		encoded := roundTrip(f, b, g.options(o))
		_, length, _ := ReadOutline(encoded)
		p := readPart(codec.NewReader(encoded[length:]), encoded, block.Size)
		f.Add(byte(p.delta), p.ops.append(nil), p.literals.append(nil))
	}
	f.Fuzz(func(t *testing.T, kind byte, ops, literals []byte) {
		p := encodedPart{delta: Delta(kind), ops: readStream(codec.NewReader(ops), block.Size), literals: readStream(codec.NewReader(literals), block.Size)}
		if _, err := Decode(forge(p), zeroFilled(g), 1); !errors.Is(err, codec.ErrMalformed) && !errors.As(err, new(*MismatchError)) {
			t.Fatalf("a part with no checksum gives %v", err)
		}
	})
}
