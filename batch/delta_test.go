package batch

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rmirror/internal/block"
	"rmirror/internal/delta"
)

func requireAtMost(t *testing.T, encoded []byte, limit int) {
	t.Helper()
	if len(encoded) > limit {
		t.Errorf("the batch takes %d bytes, want at most %d", len(encoded), limit)
	}
}

func TestAFewChangedBytesCostAFewBytes(t *testing.T) {
	const places = 100
	c := newContent(1)
	old := c.random(1 << 20)
	g := newGroup(old)
	b := writing(g.at(0, 0), c.edited(old, places))
	forEachMode(t, func(t *testing.T, o Options) {
		if o.Delta != NoDelta {
			requireAtMost(t, roundTrip(t, b, g.options(o)), 500+12*places)
		}
	})
}

func TestXORIsNeverWorseThanTheData(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := newContent(rapid.Uint64().Draw(t, "seed"))
		g := newGroup(c.text(8*block.Size), c.random(8*block.Size))
		b := scramble(c, g, 2)
		o := g.options(Options{Compression: Compression(rapid.IntRange(0, int(Zstd)).Draw(t, "compression"))})
		plain := roundTrip(t, b, o)
		o.Delta = XOR
		if parity := roundTrip(t, b, o); len(parity) > len(plain) {
			t.Fatalf("XOR takes %d bytes, and the data %d", len(parity), len(plain))
		}
	})
}

func TestXORChoosesForEachBlock(t *testing.T) {
	c := newContent(2)
	old := c.random(16 * block.Size)
	g := newGroup(old)
	// The parity of the text with the random bytes that it replaces would not compress.
	data := slices.Concat(c.edited(old[:8*block.Size], 8), c.text(8*block.Size))
	requireAtMost(t, roundTrip(t, writing(g.at(0, 0), data), g.options(Options{Delta: XOR, Compression: Zstd})), 4*block.Size)
}

// These use no compression, so that only copies can make a batch short.
func TestDeepFindsWhatTheMirrorHas(t *testing.T) {
	const page = 16 << 10
	c := newContent(3)
	text, random := c.text(1<<20), c.random(1<<20)
	g := newGroup(text, random, make([]byte, 1<<20))
	log := g.at(2, 0)
	start := func() Options { return g.options(Options{Delta: Deep}) }

	t.Run("pages logged at odd offsets", func(t *testing.T) {
		var records []byte
		for range 10 {
			records = slices.Concat(records, c.random(37), text[c.IntN(60)*page:][:page], c.random(37), random[c.IntN(60)*page:][:page])
		}
		requireAtMost(t, roundTrip(t, writing(log, records[:20*page]), start()), 20*70)
	})
	t.Run("rows shifted within a page", func(t *testing.T) {
		shifted := slices.Clone(text[:page])
		for offset := page - 300; offset > 0; offset -= 300 {
			shifted = slices.Insert(shifted, offset, c.random(5)...)
		}
		o := start()
		o.Index = nil
		requireAtMost(t, roundTrip(t, writing(g.at(0, 0), shifted[:page]), o), page/10)
	})
	t.Run("new data twice in one batch", func(t *testing.T) {
		fresh := c.random(delta.PartSize + page)
		b := writing(log, slices.Concat(fresh, fresh[100:], c.random(100)))
		requireAtMost(t, roundTrip(t, b, Options{Delta: Deep, Workers: 3}), len(fresh)+500)
	})
	t.Run("a page written to a log and then home", func(t *testing.T) {
		o, edited := start(), c.edited(text[:page], 30)
		first := writing(log, edited)
		roundTrip(t, first, o)
		g.apply(first)
		requireAtMost(t, roundTrip(t, writing(g.at(0, 0), edited), o), 100)
	})
	t.Run("rows logged and then put in a page", func(t *testing.T) {
		const rowBytes = 256
		o, rows := start(), c.text(page)
		first := writing(log, rows)
		roundTrip(t, first, o)
		g.apply(first)
		var shuffled []byte
		for _, i := range c.Perm(page / rowBytes) {
			shuffled = append(shuffled, rows[i*rowBytes:][:rowBytes]...)
		}
		requireAtMost(t, roundTrip(t, writing(g.at(1, 0), shuffled), o), page/10)
	})
}

func TestDeepReachesTheEndOfTheLargestVolume(t *testing.T) {
	data := newContent(4).text(block.Size)
	var layout block.Layout
	for i := range block.MaxVolumes {
		layout.Volumes = append(layout.Volumes, block.Volume{ID: block.VolumeID(1 + i*1_000_000), Size: block.MaxVolumeSize})
	}
	source := layout.Volumes[block.MaxVolumes-1].Extent().End - 1
	before := readerFunc(func(into []byte, start block.Address) error {
		if clear(into); start == source {
			copy(into, data)
		}
		return nil
	})
	o := Options{Delta: Deep, Before: before, Layout: layout, Index: delta.NewIndex(1 << 20)}
	o.Index.Add(source, data)
	requireAtMost(t, roundTrip(t, writing(block.At(1, 0), data), o), 100)
}

func TestDeepIgnoresHintsThatAreWrong(t *testing.T) {
	c := newContent(5)
	data := c.random(4 * block.Size)
	g := newGroup(c.random(8*block.Size), data)
	for name, at := range map[string]block.Address{"stale": g.at(0, 4), "past the end": g.at(0, 8), "in no volume": block.At(77, 0)} {
		o := Options{Delta: Deep, Before: g, Layout: g.layout, Index: delta.NewIndex(1 << 20)}
		o.Index.Add(at, data)
		if encoded := roundTrip(t, writing(g.at(0, 0), data), o); !bytes.Contains(encoded, data) {
			t.Errorf("a hint that is %s was followed", name)
		}
	}
}
