package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

func entry(offset, length int64, flags Flags, data []byte) Entry {
	return Entry{Change: block.Change{Range: block.Range{Offset: offset, Length: length}, Data: data}, Flags: flags}
}

func newFile(t *testing.T) (*Writer, string) {
	file, err := os.Create(filepath.Join(t.TempDir(), "trace"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	w, err := NewWriter(file)
	if err != nil {
		t.Fatal(err)
	}
	return w, file.Name()
}

func readAll(data []byte) ([]Entry, error) {
	r, err := NewReader(bytes.NewReader(data))
	var entries []Entry
	for err == nil {
		var e Entry
		if e, err = r.Next(); err == nil {
			e.Data = slices.Clone(e.Data)
			entries = append(entries, e)
		} else if errors.Is(err, io.EOF) {
			return entries, nil
		}
	}
	return nil, err
}

func TestATraceIsWholeAfterEveryEntry(t *testing.T) {
	entries := []Entry{
		entry(1024, 1536, FUA|Metadata, bytes.Repeat([]byte("abc"), 512)),
		entry(0, 0, Flush, nil),
		entry(1<<40, 1<<35, Discard, nil),
		{Flags: Mark, Name: "checkpoint"},
		entry(0, 512, 0, make([]byte, 512)),
	}
	w, path := newFile(t)
	for i, e := range entries {
		if err := w.Add(e); err != nil {
			t.Fatal(err)
		}
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := readAll(data); err != nil || !reflect.DeepEqual(got, entries[:i+1]) {
			t.Fatalf("after %d entries, read %+v, %v", i+1, got, err)
		}
	}
}

// kernelTrace lays out one entry as the kernel does for a disk with 4 KiB sectors.
func kernelTrace(first, sectors uint64, flags Flags, markLength uint64) []byte {
	data := make([]byte, 3*4096)
	copy(data, "rhswfsj\x00\x01\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x10\x00\x00")
	for i, field := range []uint64{first, sectors, uint64(flags), markLength} {
		binary.LittleEndian.PutUint64(data[4096+8*i:], field)
	}
	copy(data[2*4096:], "payload")
	return data
}

func TestSectorsMayBeLarger(t *testing.T) {
	data := kernelTrace(3, 1, 0, 0)
	if got, err := readAll(data); err != nil || !reflect.DeepEqual(got, []Entry{entry(3*4096, 4096, 0, data[2*4096:])}) {
		t.Errorf("read %+v, %v", got, err)
	}
}

func TestBadTracesAreMalformed(t *testing.T) {
	good := kernelTrace(3, 1, 0, 0)
	for name, data := range map[string][]byte{
		"empty":              nil,
		"another format":     slices.Concat([]byte("x"), good[1:]),
		"odd sectors":        slices.Concat(good[:24], []byte{1}, good[25:]),
		"an entry missing":   good[:4096],
		"data missing":       good[:len(good)-1],
		"an offset too high": kernelTrace(1<<60, 1, 0, 0),
		"a write too long":   kernelTrace(0, 1<<40, 0, 0),
		"a mark too long":    kernelTrace(0, 0, Mark, 1<<63),
	} {
		if _, err := readAll(data); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("%s: got %v, want it to be malformed", name, err)
		}
	}
}

func TestBadEntriesAreRefused(t *testing.T) {
	w, _ := newFile(t)
	for name, e := range map[string]Entry{
		"unaligned":           entry(1, 512, 0, make([]byte, 512)),
		"negative":            entry(-512, 512, Discard, nil),
		"a write of nothing":  entry(0, 512, 0, nil),
		"a discard with data": entry(0, 512, Discard, make([]byte, 512)),
		"a name with no mark": {Name: "x"},
	} {
		if w.Add(e) == nil {
			t.Errorf("%s: it was accepted", name)
		}
	}
}
