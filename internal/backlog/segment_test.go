package backlog

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/timeline"
)

// sampleSegment returns a segment's file, and the batches in it by point.
func sampleSegment(t testing.TB) (file []byte, batches map[timeline.Point][]byte) {
	t.Helper()
	s, err := createSegment(disk.OS{}, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer s.file.Close()
	batches = map[timeline.Point][]byte{}
	for point := timeline.Point(1); point <= 3; point++ {
		b := &batch.Batch{Head: batch.Head{Point: point}}
		b.Write(block.At(1, int64(point)<<20), bytes.Repeat([]byte{byte(point)}, block.Size))
		if batches[point], err = batch.Encode(nil, b, batch.Options{Compression: batch.LZ4, Workers: 1}); err != nil {
			t.Fatal(err)
		}
		if _, err := s.write(entry{point: point, opened: time.Unix(1, 0), encoded: &Encoded{Bytes: batches[point]}}); err != nil {
			t.Fatal(err)
		}
		s.length += recordSize + int64(len(batches[point]))
	}
	file, _ = os.ReadFile(s.path)
	return file, batches
}

func readSegment(t *testing.T, file []byte) (map[timeline.Point][]byte, error) {
	t.Helper()
	s := &segment{path: filepath.Join(t.TempDir(), "segment"), length: int64(len(file))}
	err := os.WriteFile(s.path, file, 0o600)
	if err == nil {
		s.file, err = disk.OS{}.Open(s.path, disk.ReadOnly)
	}
	if err != nil {
		t.Fatal(err)
	}
	defer s.file.Close()
	entries, err := s.scan(&Site{SetMemory: 1 << 20})
	batches := map[timeline.Point][]byte{}
	for i := 0; i < len(entries) && err == nil; i++ {
		batches[entries[i].point], err = s.read(nil, entries[i])
	}
	return batches, err
}

func TestEveryFlippedByteOfASegmentIsReported(t *testing.T) {
	file, written := sampleSegment(t)
	if read, err := readSegment(t, file); err != nil || len(read) != len(written) {
		t.Fatalf("read %d batches: %v", len(read), err)
	}
	for i := range file {
		file[i] ^= 4
		if _, err := readSegment(t, file); !errors.Is(err, disk.ErrDamaged) {
			t.Errorf("byte %d: %v", i, err)
		}
		file[i] ^= 4
	}
}

func FuzzSegment(f *testing.F) {
	file, written := sampleSegment(f)
	f.Add(file)
	f.Add(file[:len(file)/2])
	f.Fuzz(func(t *testing.T, file []byte) {
		read, err := readSegment(t, file)
		for point, encoded := range read {
			if err == nil && !bytes.Equal(encoded, written[point]) {
				t.Errorf("batch %d is not what was written", point)
			}
		}
	})
}
