package batch

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"rmirror/internal/block"
	"rmirror/internal/delta"
)

// cpuClock adds up the process's processor time, which other programs do not disturb.
type cpuClock struct{ spent time.Duration }

func (c *cpuClock) time(work func()) {
	now := func() time.Duration {
		var t unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t) // that clock always exists
		return time.Duration(t.Nano())
	}
	start := now()
	work()
	c.spent += now() - start
}

// rate returns megabytes a second.
func (c *cpuClock) rate(bytes int64) float64 { return float64(bytes) / 1e6 / c.spent.Seconds() }

// BenchmarkNewData writes 1 MiB that is like nothing on the volume.
func BenchmarkNewData(b *testing.B) {
	const size = 1 << 20
	for name, generate := range map[string]func(content, int) []byte{"random": content.random, "text": content.text} {
		for _, o := range modes() {
			b.Run(name+"/"+modeName(o), func(b *testing.B) {
				c := newContent(1)
				before := newGroup(generate(c, size))
				o.Before, o.Layout, o.Index = before, before.layout, delta.NewIndex(16<<20)
				var encoding, decoding cpuClock
				var encoded []byte
				for b.Loop() {
					var batch Batch
					var decoded *Batch
					var err error
					batch.Write(block.At(before.layout.Volumes[0].ID, 0), generate(c, size))
					encoding.time(func() { encoded, err = Encode(encoded[:0], &batch, o) })
					must(b, err)
					decoding.time(func() { decoded, err = Decode(encoded, before, 1) })
					must(b, err)
					batch.Release()
					decoded.Release()
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(size/float64(len(encoded)), "saving")
				b.ReportMetric(encoding.rate(int64(b.N)*size), "encode-MB/s")
				b.ReportMetric(decoding.rate(int64(b.N)*size), "decode-MB/s")
			})
		}
	}
}
