package batch

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rmirror/internal/block"
)

func TestBatchAgreesWithAMapOfBlocks(t *testing.T) {
	const blocks = 200
	first := block.At(7, 0)
	rapid.Check(t, func(t *rapid.T) {
		var b Batch
		defer b.Release()
		written, zeroed := map[block.Address][]byte{}, map[block.Address]bool{}
		c := newContent(rapid.Uint64().Draw(t, "seed"))
		for range rapid.IntRange(0, 30).Draw(t, "changes") {
			start := first + block.Address(rapid.IntRange(0, blocks).Draw(t, "start"))
			e := block.Extent{Start: start, End: min(first+blocks, start+block.Address(rapid.IntRange(0, 80).Draw(t, "length")))}
			if rapid.Bool().Draw(t, "zero") {
				b.Zero(e)
				for at := e.Start; at < e.End; at++ {
					delete(written, at)
					zeroed[at] = true
				}
				continue
			}
			data := c.random(int(e.Bytes()))
			b.Write(start, data)
			for at := e.Start; at < e.End; at++ {
				written[at] = data[(at-start)*block.Size:][:block.Size]
			}
		}

		var wantWritten, wantZeroed []block.Extent
		var wantData, gotData []byte
		for at := first - 1; at <= first+blocks; at++ {
			one, want := block.Extent{Start: at, End: at + 1}, written[at]
			if want != nil {
				wantWritten, wantData = block.Append(wantWritten, one), append(wantData, want...)
			}
			if zeroed[at] {
				wantZeroed = block.Append(wantZeroed, one)
			}
			if zeroed[at] && want == nil {
				want = make([]byte, block.Size)
			}
			got := bytes.Repeat([]byte{1}, block.Size)
			if found := b.Read(got, at); found != (want != nil) || found && !bytes.Equal(got, want) {
				t.Fatalf("the block at %v reads wrongly", at)
			}
		}
		if !slices.Equal(b.Written(), wantWritten) || !slices.Equal(b.Zeroed(), wantZeroed) {
			t.Fatalf("written %v and zeroed %v, want %v and %v", b.Written(), b.Zeroed(), wantWritten, wantZeroed)
		}
		for _, e := range wantWritten {
			for data := range b.Data(e) {
				gotData = append(gotData, data...)
			}
		}
		if !bytes.Equal(gotData, wantData) || b.Bytes() != int64(len(wantData)) || b.Memory() < b.Bytes() {
			t.Fatalf("Data gives %d bytes, Bytes %d and Memory %d; want the %d written", len(gotData), b.Bytes(), b.Memory(), len(wantData))
		}
	})
}

func TestOverwritesTakeNoMoreMemory(t *testing.T) {
	var b Batch
	for range 5 {
		b.Write(block.At(1, 0), make([]byte, chunkSize))
	}
	if b.Memory() != chunkSize {
		t.Errorf("the batch takes %d bytes, want %d", b.Memory(), chunkSize)
	}
}
