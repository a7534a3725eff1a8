//go:build bench

package bench

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"strings"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/units"
	"rmirror/test/rig"
)

var (
	traceFolder  = flag.String("traces", "", "a folder of NAME.base and NAME.log, or NAME.tar.zst (default: record SQLite)")
	traceNames   = flag.String("names", "", "which of the folder's traces to replay (default: all)")
	blockSizes   = flag.String("blocks", "4K,16K,64K", "the block sizes to widen a trace's writes to")
	arrivalNames = flag.String("base", "adopt", "how the base image arrives: any of adopt, nbd and restart")
	transactions = flag.Int("transactions", 400, "how many transactions of SQLite to record")
	randomSize   = flag.String("random-size", "8M", "how much random data to write")
)

const (
	slowLink = 20_000_000 / 8 // bytes a second
	// randomLimit is the most that the link may carry for each byte of random data.
	randomLimit = 1.02
)

// encoding is one row of the trace benchmark.
type encoding struct {
	name, title string
	qemu        bool
	settings    string
	// before shapes the link while the base image crosses it, and during for the trace.
	before, during rig.Shape
	// targets holds the least saving at 4 KiB, by the name of the trace.
	targets map[string]float64
}

func (e encoding) String() string { return e.name }

var (
	slowTargets = map[string]float64{"postgres": 20, "tar": 100}
	encodings   = []encoding{
		{name: "qemu", title: "QEMU's mirror", qemu: true},
		{name: "raw", settings: "--delta off --compress none"},
		{name: "compressed", settings: "--delta off --compress zstd"},
		{name: "xor", settings: "--delta xor --compress zstd"},
		{name: "deep", settings: "--delta deep --compress zstd", targets: map[string]float64{"postgres": 25, "tar": 200}},
		{name: "slow", title: "Defaults, 20 Mbit/s", before: rig.Shape{BytesPerSecond: slowLink}, during: rig.Shape{BytesPerSecond: slowLink}, targets: slowTargets},
		{name: "slowed", title: "Defaults, 20 Mbit/s once the base is over", during: rig.Shape{BytesPerSecond: slowLink}, targets: slowTargets},
		{name: "fast", title: "Defaults, loopback"},
	}
)

const usualEncodings = "qemu,raw,compressed,xor,deep,slow"

func (e encoding) label() string { return cmp.Or(e.title, "`"+e.settings+"`") }

// traffic is the result of one replay.
type traffic struct {
	writtenBytes, linkBytes float64
	memory                  peakMemory
}

func (r traffic) saving() float64        { return r.writtenBytes / r.linkBytes }
func (r traffic) linkMebibytes() float64 { return r.linkBytes / mebibyte }
func (r traffic) peak() peakMemory       { return r.memory }

// TestTraces counts the bytes that real programs' writes put on the link.
func TestTraces(t *testing.T) {
	if *traceFolder == "" {
		compareEncodings(t, recordSQLite(t, *transactions))
		return
	}
	for _, file := range choose(t, *traceNames, findTraces(t, *traceFolder)) {
		compareEncodings(t, file.load(t))
	}
}

func compareEncodings(t *testing.T, r recording) {
	rows := choose(t, cmp.Or(*sideNames, usualEncodings), encodings)
	for _, how := range choose(t, *arrivalNames, []arrival{adopted, written, restarted}) {
		tb := table{
			title: fmt.Sprintf("Bytes on the link: %s (base: %s)", r.name, how),
			note:  r.origin + "\nThe link's bytes are the TCP payload in both directions, after the base image is mirrored.",
		}
		tb.add("Block", "Written", "Encoding", "On the link, MiB", "Written ÷ link", "Target", memoryHeading)
		for text := range strings.SplitSeq(*blockSizes, ",") {
			blockBytes := parseSize(t, text)
			if blockBytes == 0 {
				t.Fatal("a block size must be more than 0")
			}
			results := takeTurns(t, fmt.Sprintf("%s/%s/%s", r.name, how, text), rows, func(t *testing.T, e encoding) traffic {
				return e.measure(t, r, how, blockBytes)
			})
			for _, e := range rows {
				own := results[e.name]
				if len(own) == 0 {
					continue
				}
				saving, judged := collect(own, traffic.saving), absent
				if target, has := e.targets[r.name]; has && blockBytes == block.Size {
					judged = atLeast(saving.median(), target)
				}
				tb.add(units.Size(blockBytes), units.Size(int64(own[0].writtenBytes)), e.label(),
					collect(own, traffic.linkMebibytes).String(), saving.String(), judged, memoryCell(own, traffic.peak))
			}
		}
		tb.print(t)
	}
}

// TestRandomData counts what each encoding adds to data that nothing can shrink.
func TestRandomData(t *testing.T) {
	r := randomRecording(parseSize(t, *randomSize))
	rows := choose(t, cmp.Or(*sideNames, usualEncodings+",fast"), encodings)
	results := takeTurns(t, r.name, rows, func(t *testing.T, e encoding) traffic { return e.measure(t, r, adopted, block.Size) })
	tb := table{title: fmt.Sprintf("Bytes on the link: %s of random data", units.Size(int64(len(r.base)))), note: r.origin}
	tb.add("Encoding", "On the link, MiB", "Link ÷ written", "Target", memoryHeading)
	for _, e := range rows {
		own := results[e.name]
		cost, judged := collect(own, func(r traffic) float64 { return 1 / r.saving() }), absent
		if !e.qemu {
			judged = verdict(cost.median(), fmt.Sprintf("≤ %g×", randomLimit), cost.median() <= randomLimit)
		}
		tb.add(e.label(), collect(own, traffic.linkMebibytes).String(), cost.String(), judged, memoryCell(own, traffic.peak))
	}
	tb.print(t)
}

func (e encoding) measure(t *testing.T, r recording, how arrival, blockBytes int64) traffic {
	base := content{size: block.RoundUp(int64(len(r.base))), data: r.base}
	var s *system
	if e.qemu {
		s = startQEMU(t, base, &e.before)
	} else {
		s = startRmirror(t, base, how, &e.before, e.settings)
	}
	s.link.Set(e.during)
	before := s.link.Bytes()
	writtenBytes, disk := r.replay(t, s.client, blockBytes)
	s.protect()
	result := traffic{float64(writtenBytes), float64(s.link.Bytes() - before), s.peakMemory()}
	s.checkMirror(t, takeCensus(t, bytes.NewReader(disk)))
	return result
}
