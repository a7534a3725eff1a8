//go:build bench

package bench

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"rmirror/internal/block"
	"rmirror/internal/nbd"
	"rmirror/internal/trace"
)

// recording is a disk, and the writes that were made to it.
type recording struct {
	name string
	// origin says where it comes from.
	origin  string
	base    []byte
	entries []trace.Entry
}

// traceFile names a trace in a folder: NAME.base and NAME.log, or else NAME.tar.zst.
type traceFile struct{ folder, name string }

func (f traceFile) String() string { return f.name }

func findTraces(t testing.TB, folder string) (files []traceFile) {
	t.Helper()
	found := map[string]bool{}
	for _, entry := range must(os.ReadDir(folder))(t) {
		for _, suffix := range []string{".log", ".tar.zst"} {
			if name, is := strings.CutSuffix(entry.Name(), suffix); is && !found[name] {
				found[name], files = true, append(files, traceFile{folder, name})
			}
		}
	}
	if len(files) == 0 {
		t.Fatalf("%s holds no NAME.log and no NAME.tar.zst", folder)
	}
	return files
}

func (f traceFile) load(t testing.TB) recording {
	t.Helper()
	r := recording{name: f.name, origin: "A dm-log-writes trace.", base: f.part(t, ".base")}
	log := must(trace.NewReader(bytes.NewReader(f.part(t, ".log"))))(t)
	for {
		entry, err := log.Next()
		if errors.Is(err, io.EOF) {
			return r
		}
		check(t, err)
		if entry.Length > 0 && entry.End() > int64(len(r.base)) {
			t.Fatalf("%s.log writes past the end of %[1]s.base", f.name)
		}
		entry.Data = bytes.Clone(entry.Data)
		r.entries = append(r.entries, entry)
	}
}

func (f traceFile) part(t testing.TB, suffix string) []byte {
	t.Helper()
	stem := filepath.Join(f.folder, f.name)
	data, err := os.ReadFile(stem + suffix)
	if !errors.Is(err, os.ErrNotExist) {
		return must(data, err)(t)
	}
	packed := must(os.Open(stem + ".tar.zst"))(t)
	defer packed.Close()
	unpacked := must(zstd.NewReader(packed))(t)
	defer unpacked.Close()
	for archive := tar.NewReader(unpacked); ; {
		header, err := archive.Next()
		if err != nil {
			t.Fatalf("looking for %s in %s: %v", f.name+suffix, packed.Name(), err)
		}
		if filepath.Base(header.Name) == f.name+suffix {
			data = make([]byte, header.Size)
			must(io.ReadFull(archive, data))(t)
			return data
		}
	}
}

// randomRecording overwrites each block of a disk of random data once, in random order.
func randomRecording(size int64) recording {
	const writesPerFlush = 16
	source := rand.NewChaCha8([32]byte{})
	fill := func(length int64) []byte {
		data := make([]byte, length)
		_, _ = source.Read(data) // it never fails
		return data
	}
	r := recording{name: "random", origin: "Made up: 4 KiB writes of random data over other random data.", base: fill(block.RoundUp(size))}
	for i, index := range rand.New(source).Perm(len(r.base) / block.Size) {
		r.write(int64(index)*block.Size, fill(block.Size))
		if (i+1)%writesPerFlush == 0 {
			r.flush()
		}
	}
	return r
}

func (r *recording) write(offset int64, data []byte) {
	r.entries = append(r.entries, trace.Entry{Change: block.Change{Range: block.Range{Offset: offset, Length: int64(len(data))}, Data: data}})
}

func (r *recording) flush() { r.entries = append(r.entries, trace.Entry{Flags: trace.Flush}) }

// replay makes the requests one at a time, with no pauses. It widens each write to
// whole blocks of a size, with what the disk holds there, as a device with such blocks
// would see it. It returns the bytes written, and the disk afterwards.
func (r recording) replay(t testing.TB, to *nbd.Client, blockBytes int64) (writtenBytes int64, disk []byte) {
	t.Helper()
	disk = make([]byte, to.Size())
	copy(disk, r.base)
	for _, e := range r.entries {
		if e.Flags&trace.Flush != 0 {
			check(t, to.Flush())
		}
		switch {
		case e.Length == 0:
		case e.Flags&trace.Discard != 0:
			clear(disk[e.Offset:e.End()])
			check(t, to.Zero(e.Offset, e.Length))
		default:
			copy(disk[e.Offset:], e.Data)
			start := e.Offset / blockBytes * blockBytes
			end := min((e.End()+blockBytes-1)/blockBytes*blockBytes, int64(len(disk)))
			writtenBytes += int64(must(to.WriteAt(disk[start:end], start))(t))
		}
		if e.Flags&trace.FUA != 0 {
			check(t, to.Flush())
		}
	}
	return writtenBytes, disk
}
