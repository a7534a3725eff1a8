package batch

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"rmirror/internal/block"
	"rmirror/internal/delta"
	"rmirror/internal/timeline"
)

// scramble returns changes to a group of the kinds that programs make: new data,
// edits, and pieces of the volumes or of its own earlier writes, at any offset.
func scramble(c content, g *group, changes int) *Batch {
	b := &Batch{Head: Head{Point: timeline.Point(c.Uint32()), Stamp: timeline.Stamp(c.Int64()), Parent: timeline.Stamp(c.Int64())}}
	var origins [][]byte
	for _, volume := range g.layout.Volumes {
		origins = append(origins, g.volumes[volume.ID])
	}
	for range changes {
		i := c.IntN(len(g.layout.Volumes))
		old := g.volumes[g.layout.Volumes[i].ID]
		// Some writes pass the end, as they do in a batch that grows a volume.
		first, size := c.IntN(len(old)/block.Size+2), (1+c.IntN(1<<c.IntN(8)))*block.Size
		if c.IntN(8) == 0 {
			b.Zero(block.Span(g.layout.Volumes[i].ID, int64(first)*block.Size, int64(size)))
			continue
		}
		var data []byte
		for len(data) < size {
			length, origin := 1+c.IntN(2<<c.IntN(16)), origins[c.IntN(len(origins))]
			switch c.IntN(7) {
			case 0:
				data = append(data, c.random(length)...)
			case 1:
				data = append(data, c.text(length/4)...)
			case 2:
				data = append(data, make([]byte, length)...)
			case 3:
				data = append(data, bytes.Repeat(c.random(1+c.IntN(200)), length/100)...)
			case 4:
				origin = origin[c.IntN(len(origin)):]
				data = append(data, origin[:min(length, len(origin))]...)
			default:
				origin = old[min(len(old), max(0, first*block.Size+len(data)+c.IntN(2)*(c.IntN(200)-100))):]
				data = append(data, origin[:min(length, len(origin))]...)
			}
		}
		data = c.edited(data[:size], c.IntN(10))
		b.Write(g.at(i, first), data)
		origins = append(origins, data)
	}
	return b
}

func TestBatchesSurviveARoundTrip(t *testing.T) {
	c := newContent(1)
	text, random := c.text(100*block.Size+512), c.random(40*block.Size)
	rapid.Check(t, func(t *rapid.T) {
		c := newContent(rapid.Uint64().Draw(t, "seed"))
		g := newGroup(slices.Clone(text), slices.Clone(random))
		o := g.options(rapid.SampledFrom(append(modes(), modes()[6:]...)).Draw(t, "mode"))
		o.Workers = rapid.IntRange(0, 5).Draw(t, "workers")
		switch rapid.IntRange(0, 5).Draw(t, "lacking") {
		case 4:
			o.Before = nil
		case 5:
			o.Index = nil
		}
		for range 2 { // the second batch meets hints that the first made, or made stale
			b := scramble(c, g, c.IntN(12))
			roundTrip(t, b, o)
			g.apply(b)
			b.Release()
		}
	})
}

func TestOutputDoesNotDependOnWorkers(t *testing.T) {
	c := newContent(2)
	g := newGroup(c.text(400 * block.Size))
	b := scramble(c, g, 40)
	if b.Bytes() <= 3*delta.PartSize {
		t.Fatalf("%d bytes are too few parts", b.Bytes())
	}
	forEachMode(t, func(t *testing.T, o Options) {
		alone := roundTrip(t, b, g.options(o))
		for _, o.Workers = range []int{2, 100} {
			if !bytes.Equal(roundTrip(t, b, g.options(o)), alone) {
				t.Errorf("%d workers give another encoding than one", o.Workers)
			}
		}
	})
}

func TestEncodeAppends(t *testing.T) {
	b := writing(block.At(1, 0), newContent(3).text(block.Size))
	o := Options{Compression: LZ4}
	got, err := Encode([]byte("frame"), b, o)
	must(t, err)
	if !bytes.Equal(got, append([]byte("frame"), roundTrip(t, b, o)...)) {
		t.Error("what is in the buffer changes the encoding, or is lost")
	}
}

func TestZeroesAreNotSent(t *testing.T) {
	g := newGroup(newContent(4).random(1 << 20))
	b := writing(g.at(0, 0), make([]byte, 1<<20))
	b.Zero(block.Span(9, 0, block.MaxVolumeSize))
	forEachMode(t, func(t *testing.T, o Options) {
		if encoded := roundTrip(t, b, g.options(o)); len(encoded) > 50 {
			t.Errorf("zeroes take %d bytes", len(encoded))
		}
	})
}

func TestRandomDataGrowsByUnderOnePercent(t *testing.T) {
	c := newContent(5)
	g := newGroup(c.random(1 << 20))
	forEachMode(t, func(t *testing.T, o Options) {
		for _, size := range []int{2 * block.Size, 64 << 10, 1 << 20} {
			if encoded := roundTrip(t, writing(g.at(0, 0), c.random(size)), g.options(o)); len(encoded) > size+size/100 {
				t.Errorf("%d bytes take %d", size, len(encoded))
			}
		}
	})
}

func TestCompressionShortensTextAndRepeatedRandomBytes(t *testing.T) {
	c := newContent(6)
	for _, data := range [][]byte{c.text(64 << 10), bytes.Repeat(c.random(block.Size), 16)} {
		for _, how := range []Compression{LZ4, Zstd} {
			if encoded := roundTrip(t, writing(block.At(1, 0), data), Options{Compression: how}); len(encoded) > len(data)*2/3 {
				t.Errorf("compression %d leaves %d of %d bytes", how, len(encoded), len(data))
			}
		}
	}
}

func TestLargestBatchFitsMaxEncodedBytes(t *testing.T) {
	b := &Batch{Head: Head{Point: math.MaxUint64, Parent: 1, Step: timeline.Step{CatchUp: 1, Number: math.MaxUint64, AsOf: math.MaxUint64}, Layout: new(block.Layout)}}
	for i := range timeline.MaxEpochs {
		b.Lineage = append(b.Lineage, timeline.Epoch{Term: math.MaxUint64, First: 1<<63 + timeline.Point(i)})
	}
	for i := range block.MaxVolumes {
		b.Layout.LastID += 1_000_000
		name := fmt.Sprint(strings.Repeat("v", block.MaxNameLength-3), i)
		b.Layout.Volumes = append(b.Layout.Volumes, block.Volume{ID: b.Layout.LastID, Name: name, Size: block.MaxVolumeSize})
	}
	for i := range MaxExtents {
		b.Zero(block.Span(block.VolumeID(1+i*4000), 0, block.MaxVolumeSize))
	}
	data := newContent(7).random(block.Size)
	for i := range MaxBytes/block.Size - 1 {
		b.Write(block.At(block.VolumeID(2+i*20000), 0), data)
	}
	b.Write(block.At(3, 0), make([]byte, block.Size)) // there is no room to list it as zeroed
	if encoded := roundTrip(t, b, Options{Workers: 2}); len(encoded) > MaxEncodedBytes {
		t.Errorf("the batch takes %d bytes, past the bound of %d", len(encoded), MaxEncodedBytes)
	}
}

func TestOutlineIsReadFromItsOwnBytes(t *testing.T) {
	c := newContent(8)
	b := writing(block.At(2, 8192), c.text(3*block.Size))
	b.Zero(block.Span(1, 0, 1<<30))
	b.Head = Head{Point: 5, Stamp: 99, Parent: 90, Foreign: true, Layout: &newGroup(c.text(1)).layout}
	encoded := roundTrip(t, b, Options{})
	_, length, err := ReadOutline(encoded)
	must(t, err)
	got, again, err := ReadOutline(encoded[:length])
	must(t, err)
	if want := (Outline{b.Head, b.Zeroed(), b.Written()}); !reflect.DeepEqual(got, want) || again != length || length > len(encoded)-3*block.Size {
		t.Errorf("read %+v in %d bytes, want %+v", got, again, want)
	}
}

// readerFunc is a block.Reader.
type readerFunc func(into []byte, start block.Address) error

func (f readerFunc) ReadBlocks(into []byte, start block.Address) error { return f(into, start) }

func TestAFailedReadIsReturned(t *testing.T) {
	c := newContent(9)
	old := c.random(1 << 20)
	g := newGroup(old)
	errDisk := errors.New("the disk is gone")
	failing := readerFunc(func(into []byte, start block.Address) error {
		if start == g.at(0, 0) {
			return errDisk
		}
		return g.ReadBlocks(into, start)
	})
	for name, test := range map[string]struct {
		delta Delta
		batch *Batch
	}{
		"of the old content": {XOR, writing(g.at(0, 0), c.edited(old, 9))},
		"of a copy's source": {Deep, writing(g.at(0, 100), old[:block.Size])},
	} {
		o := g.options(Options{Delta: test.delta, Workers: 3})
		if _, err := Decode(roundTrip(t, test.batch, o), failing, 3); !errors.Is(err, errDisk) {
			t.Errorf("Decode, with a failed read %s: %v", name, err)
		}
		o = g.options(o)
		o.Before = failing
		if _, err := Encode(nil, test.batch, o); !errors.Is(err, errDisk) {
			t.Errorf("Encode, with a failed read %s: %v", name, err)
		}
	}
}

func TestGroupsShareAnIndexAndCodersAcrossFakeClocks(t *testing.T) {
	index := delta.NewIndex(64 << 10)
	for bubble := range uint64(2) {
		synctest.Test(t, func(t *testing.T) {
			var groups sync.WaitGroup
			for i := range uint64(shelfSize + 2) {
				groups.Go(func() {
					c := newContent(bubble<<8 | i)
					g := newGroup(c.text(80 * block.Size))
					index.Add(g.at(0, 0), g.volumes[1])
					slow := readerFunc(func(into []byte, start block.Address) error {
						time.Sleep(time.Second)
						return g.ReadBlocks(into, start)
					})
					b := writing(g.at(0, 0), c.edited(slices.Concat(g.volumes[1][100:], c.text(100)), 200))
					roundTrip(t, b, Options{Compression: Zstd, Delta: Deep, Workers: 4, Before: slow, Layout: g.layout, Index: index})
				})
			}
			groups.Wait()
		})
	}
	if n := extraWorkers.Load(); n != 0 {
		t.Errorf("%d workers are still counted", n)
	}
}
