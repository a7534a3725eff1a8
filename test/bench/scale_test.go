//go:build bench

package bench

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"rmirror/internal/block"
	"rmirror/internal/units"
	"rmirror/test/rig"
)

// scale is one row of TestScaling. All touch the same amount of data, of which size is a multiple.
type scale struct {
	name, title           string
	volumes, size, passes int64
}

func (s scale) String() string { return s.name }

var scales = []scale{
	{name: "base", title: "Base", volumes: 1, size: 1, passes: 1},
	{name: "size", title: "Ten times the size", volumes: 1, size: 10, passes: 1},
	{name: "volumes", title: "Ten times the volumes", volumes: 10, size: 1, passes: 1},
	{name: "length", title: "Ten times the run", volumes: 1, size: 1, passes: 10},
}

// TestScaling shows whether a write costs more in a larger volume, among more volumes, or in a longer run.
func TestScaling(t *testing.T) {
	const connections, mostRatio = 10, 1.2
	region, rows := wholeMebibytes(parseSize(t, *volumeSize)/2/connections), choose(t, *sideNames, scales)
	touched := connections * region
	volumeBytes := func(row scale) int64 { return touched * row.size / row.volumes }
	laps := takeTurns(t, "scale", rows, func(t *testing.T, row scale) lap {
		s, names := setup{}.start(t, content{size: volumeBytes(row)}), []string{volumeName}
		for i := range row.volumes - 1 {
			name := fmt.Sprint(volumeName, i)
			s.primary.Run("lvcreate", "-n", filepath.Base(name), "-L", fmt.Sprintf("%db", volumeBytes(row)), groupName)
			names, s.uris = append(names, name), append(s.uris, s.primary.URI(name))
		}
		s.awaitStreaming(t)
		filling, w := sequentialWrites, randomWrites
		filling.connections, filling.depth, filling.regionBytes = connections, 1, region
		w.connections, w.depth, w.regionBytes, w.passes = connections, 4, region, row.passes
		s.fill(t, filling)
		result := contender{}.measure(t, s, w)
		var mirrored int64
		for _, name := range names {
			mirrored += s.checkMirroredData(t, name)
		}
		if mirrored != touched {
			t.Fatalf("the mirror is wrong: it has %d bytes of the %d that were written", mirrored, touched)
		}
		return result
	})

	costs := []func(lap) float64{
		func(l lap) float64 { return 1e6 / l.protected },
		func(l lap) float64 { return 1e6 * l.usage.cpuSeconds / float64(l.outcome.movedBytes/block.Size) },
	}
	tb := table{
		title: "The cost of a write at ten times the scale",
		note:  fmt.Sprintf("4 KiB random writes until they are protected. %d connections of depth 4 each overwrite a region of %s, and the regions\nare spread evenly over the volumes. The CPU is both daemons'.", connections, units.Size(region)),
	}
	tb.addWith(evidenceHeadings, "Case", "Volumes", "Written", "Time, µs a write", "÷ base", "CPU, µs a write", "÷ base", "Target")
	for _, row := range rows {
		cells, worst := []string{row.title, fmt.Sprintf("%d of %s", row.volumes, units.Size(volumeBytes(row))), units.Size(row.passes * touched)}, 0.0
		for _, cost := range costs {
			own := collect(laps[row.name], cost)
			ratio := own.median() / collect(laps["base"], cost).median()
			cells, worst = append(cells, own.String(), times(ratio)), max(worst, ratio)
		}
		judged := absent
		if row.name != "base" {
			judged = verdict(worst, fmt.Sprintf("both ≤ %g×", mostRatio), worst <= mostRatio)
		}
		tb.addWith(evidenceCells(laps[row.name]), append(cells, judged)...)
	}
	tb.print(t)
}

// checkMirroredData compares what is no hole on the mirror with the primary, and returns
// the bytes of it in blocks that are not zero. Those tell the caller whether any is missing.
func (s *system) checkMirroredData(t testing.TB, volume string) (dataBytes int64) {
	t.Helper()
	path := filepath.Join(rig.TempDir(t), "restored")
	s.mirror.Run("restore", "-o", path, volume)
	image, served := must(os.Open(path))(t), s.primary.Dial(volume)
	defer image.Close()
	got, want := make([]byte, mebibyte), make([]byte, mebibyte)
	for at := int64(0); ; {
		start, err := image.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return dataBytes
		}
		check(t, err)
		at = min(must(image.Seek(start, unix.SEEK_HOLE))(t), start+mebibyte)
		read := func(from io.ReaderAt, into []byte) []byte { return into[:must(from.ReadAt(into[:at-start], start))(t)] }
		data := read(image, got)
		if !bytes.Equal(data, read(served, want)) {
			t.Fatalf("the mirror is wrong: %s differs between %d and %d", volume, start, at)
		}
		for piece := range slices.Chunk(data, block.Size) {
			if !block.IsZero(piece) {
				dataBytes += block.Size
			}
		}
	}
}
