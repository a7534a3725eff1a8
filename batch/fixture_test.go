package batch

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/delta"
)

// failer is what tests, benchmarks and properties have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// modes lists every pair of a delta and a compression.
func modes() []Options {
	var all []Options
	for d := range Deep + 1 {
		for c := range Zstd + 1 {
			all = append(all, Options{Delta: d, Compression: c})
		}
	}
	return all
}

func modeName(o Options) string {
	return []string{"plain", "xor", "deep"}[o.Delta] + "+" + []string{"none", "lz4", "zstd"}[o.Compression]
}

func forEachMode(t *testing.T, test func(*testing.T, Options)) {
	for _, o := range modes() {
		t.Run(modeName(o), func(t *testing.T) { test(t, o) })
	}
}

// content makes data from a seed.
type content struct {
	*rand.Rand
	bytes *rand.ChaCha8
}

func newContent(seed uint64) content {
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	source := rand.NewChaCha8(key)
	return content{rand.New(source), source}
}

func (c content) random(size int) []byte {
	data := make([]byte, size)
	_, _ = c.bytes.Read(data) // never fails
	return data
}

// text returns rows that compress to about half, and never repeat.
func (c content) text(size int) []byte {
	var rows []byte
	for len(rows) < size {
		rows = fmt.Appendf(rows, "customer %d owes %d, reference %x\n", c.Uint32(), c.IntN(1000), c.Uint64())
	}
	return rows[:size]
}

// edited returns a copy of data with a few bytes changed in each of some places.
func (c content) edited(data []byte, places int) []byte {
	data = slices.Clone(data)
	for range places {
		copy(data[c.IntN(len(data)):], c.random(1+c.IntN(8)))
	}
	return data
}

// group is volumes in memory. It refuses to read a block that is not wholly in one.
type group struct {
	layout  block.Layout
	volumes map[block.VolumeID][]byte
}

func newGroup(volumes ...[]byte) *group {
	g := &group{volumes: map[block.VolumeID][]byte{}}
	for i, data := range volumes {
		id := block.VolumeID(1 + 255*i) // the first two share a tag in the index
		g.layout.LastID, g.volumes[id] = id, data
		g.layout.Volumes = append(g.layout.Volumes, block.Volume{ID: id, Name: fmt.Sprint("v", i), Size: int64(len(data))})
	}
	return g
}

func (g *group) ReadBlocks(into []byte, start block.Address) error {
	data := g.volumes[start.Volume()]
	if start.Offset()+int64(len(into)) > int64(len(data)) {
		return fmt.Errorf("%v is outside the volumes", start)
	}
	copy(into, data[start.Offset():])
	return nil
}

// at returns the address of a block of the i-th volume.
func (g *group) at(i, number int) block.Address {
	return block.At(g.layout.Volumes[i].ID, int64(number)*block.Size)
}

// options returns a mode with the group as its state before, freshly indexed.
func (g *group) options(o Options) Options {
	o.Before, o.Layout, o.Index = g, g.layout, delta.NewIndex(1<<20)
	for _, volume := range g.layout.Volumes {
		o.Index.Add(volume.Extent().Start, g.volumes[volume.ID])
	}
	return o
}

func (g *group) apply(b *Batch) {
	for id, data := range g.volumes {
		for offset := 0; offset+block.Size <= len(data); offset += block.Size {
			b.Read(data[offset:][:block.Size], block.At(id, int64(offset)))
		}
	}
}

func writing(at block.Address, data []byte) *Batch {
	b := new(Batch)
	b.Write(at, data)
	return b
}

// roundTrip checks that a batch decodes to the same changes, and returns its encoding.
func roundTrip(t failer, b *Batch, o Options) []byte {
	t.Helper()
	encoded, err := Encode(nil, b, o)
	must(t, err)
	decoded, err := Decode(encoded, o.Before, o.Workers)
	must(t, err)
	requireSameChanges(t, decoded, b)
	decoded.Release()
	return encoded
}

func requireSameChanges(t failer, got, want *Batch) {
	t.Helper()
	if !reflect.DeepEqual(got.Head, want.Head) {
		t.Fatalf("the head is %+v, want %+v", got.Head, want.Head)
	}
	if g, w := changed(got), changed(want); !slices.Equal(g, w) {
		t.Fatalf("the batch changes %v, want %v", g, w)
	}
	g, w := make([]byte, block.Size), make([]byte, block.Size)
	for _, e := range slices.Concat(got.Written(), want.Written()) {
		for at := e.Start; at < e.End; at++ {
			if !got.Read(g, at) || !want.Read(w, at) || !bytes.Equal(g, w) {
				t.Fatalf("the block at %v differs", at)
			}
		}
	}
}

// changed lists the extents that a batch writes or zeroes.
func changed(b *Batch) []block.Extent {
	all := Batch{zeroed: b.Zeroed()}
	for _, e := range b.Written() {
		all.Zero(e)
	}
	return all.Zeroed()
}
