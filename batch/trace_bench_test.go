package batch

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/delta"
	"rmirror/internal/timeline"
	"rmirror/internal/trace"
)

// linkOverhead is about what the link adds to each batch, in both directions.
const linkOverhead = 60

// BenchmarkTrace replays dm-log-writes traces. RMIRROR_TRACES is a list of their
// NAME.log files, separated by colons; NAME.base is the disk that each starts from.
// Speeds are of the bytes written, per second of processor time.
func BenchmarkTrace(b *testing.B) {
	logs := filepath.SplitList(os.Getenv("RMIRROR_TRACES"))
	if len(logs) == 0 {
		b.Skip("set RMIRROR_TRACES to a list of dm-log-writes files")
	}
	cuts := []struct {
		name  string
		bytes int64
		flush bool
	}{{"flush", 8 << 20, true}, {"64K", 64 << 10, false}, {"256K", 256 << 10, false}, {"1M", 1 << 20, false}, {"8M", 8 << 20, false}}
	for _, log := range logs {
		name := strings.TrimSuffix(log, ".log")
		for _, mode := range modes() {
			for _, cut := range cuts {
				b.Run(filepath.Base(name)+"/"+modeName(mode)+"/"+cut.name, func(b *testing.B) {
					var r replay
					for b.Loop() {
						r.start(b, name+".base", mode)
						r.run(b, log, cut.bytes, cut.flush)
					}
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(float64(r.written)/float64(r.sent), "saving")
					b.ReportMetric(r.encoding.rate(r.written), "encode-MB/s")
					b.ReportMetric(r.decoding.rate(r.written), "decode-MB/s")
				})
			}
		}
	}
}

// fileVolume is a group of one volume.
type fileVolume struct{ *os.File }

const traceVolume block.VolumeID = 1

func (f fileVolume) ReadBlocks(into []byte, start block.Address) error {
	_, err := f.ReadAt(into, start.Offset())
	return err
}

// replay takes a trace through Encode and Decode, and applies it to a copy of its disk.
type replay struct {
	disk    fileVolume
	options Options
	batch   Batch
	encoded []byte

	written, sent      int64
	encoding, decoding cpuClock
}

func (r *replay) start(b *testing.B, base string, mode Options) {
	image, err := os.ReadFile(base)
	must(b, err)
	file, err := os.Create(filepath.Join(b.TempDir(), "disk"))
	must(b, err)
	b.Cleanup(func() { file.Close() })
	_, err = file.Write(image)
	must(b, err)

	r.disk, r.options = fileVolume{file}, mode
	r.options.Before, r.options.Index = r.disk, delta.NewIndex(16<<20)
	r.options.Layout = block.Layout{Volumes: []block.Volume{{ID: traceVolume, Size: int64(len(image))}}}
	r.options.Index.Add(block.At(traceVolume, 0), image)
}

func (r *replay) run(b *testing.B, log string, cutBytes int64, cutAtFlush bool) {
	file, err := os.Open(log)
	must(b, err)
	defer file.Close()
	entries, err := trace.NewReader(file)
	must(b, err)
	for {
		entry, err := entries.Next()
		if errors.Is(err, io.EOF) {
			r.send(b)
			return
		}
		must(b, err)
		if cutAtFlush && entry.Flags&trace.Flush != 0 {
			r.send(b)
		}
		r.written += int64(len(entry.Data))
		for done := int64(0); done < entry.Length; {
			done += r.writeBlock(b, entry.Change, done)
			if r.batch.Bytes() >= cutBytes {
				r.send(b)
			}
		}
	}
}

// writeBlock adds the rest of one block of a change to the batch, and returns its length.
func (r *replay) writeBlock(b *testing.B, change block.Change, done int64) int64 {
	at, skip := block.At(traceVolume, change.Offset+done), (change.Offset+done)%block.Size
	length := min(block.Size-skip, change.Length-done)
	data := make([]byte, block.Size)
	if length < block.Size && !r.batch.Read(data, at) {
		must(b, r.disk.ReadBlocks(data, at))
	}
	clear(data[skip:][:length])
	if change.Data != nil {
		copy(data[skip:], change.Data[done:][:length])
	}
	r.batch.Write(at, data)
	return length
}

func (r *replay) send(b *testing.B) {
	if r.batch.Bytes() == 0 {
		return
	}
	const interval = 30e6 // nanoseconds
	r.batch.Head = Head{Point: r.batch.Point + 1, Stamp: r.batch.Stamp + timeline.Stamp(interval), Parent: r.batch.Stamp}
	var decoded *Batch
	var err error
	r.encoding.time(func() { r.encoded, err = Encode(r.encoded[:0], &r.batch, r.options) })
	must(b, err)
	r.decoding.time(func() { decoded, err = Decode(r.encoded, r.disk, 1) })
	must(b, err)
	r.sent += int64(len(r.encoded)) + linkOverhead

	requireSameChanges(b, decoded, &r.batch)
	for _, e := range r.batch.Written() {
		offset := e.Start.Offset()
		for data := range r.batch.Data(e) {
			_, err := r.disk.WriteAt(data, offset)
			must(b, err)
			offset += int64(len(data))
		}
	}
	decoded.Release()
	r.batch.Release()
}
