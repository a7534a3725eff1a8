//go:build bench

package bench

import (
	"crypto/rand"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/test/rig"
)

var idleGroups = flag.Int("groups", 100, "how many idle groups to watch")

// settleTime is longer than a group waits with its checkpoint.
const settleTime = 7 * time.Second

// bytesToDisk returns what a process has written to files.
func bytesToDisk(t testing.TB, pid int) float64 {
	t.Helper()
	return parseNumber(t, find(t, `(?m)^write_bytes: (\d+)`, readText(t, fmt.Sprintf("/proc/%d/io", pid))))
}

// TestIdle watches two sites whose groups have each been written to once.
func TestIdle(t *testing.T) {
	key := rig.NewKey(t)
	s := &system{primary: rig.StartSite(t, key), mirror: rig.StartSite(t, key)}
	group, data := func(i int) string { return fmt.Sprint(groupName, i) }, make([]byte, block.Size)
	for i := range *idleGroups {
		s.primary.Run(append([]string{"vgcreate", group(i), "--mirror", s.mirror.Listen}, strings.Fields(*extraFlags)...)...)
		s.primary.Run("lvcreate", "-n", "disk", "-L", "1G", group(i))
		rand.Read(data)
		must(s.primary.Dial(group(i)+"/disk").WriteAt(data, 0))(t)
	}
	for i := range *idleGroups {
		s.primary.Wait(group(i))
	}
	time.Sleep(settleTime)

	type daemon struct {
		name             string
		pid              int
		percent, written samples
	}
	daemons, length := []*daemon{{name: "primary", pid: s.primary.Pid()}, {name: "mirror", pid: s.mirror.Pid()}}, 2**lapTime
	for _, d := range daemons {
		if bytesToDisk(t, d.pid) == 0 {
			t.Fatal("the kernel counts no writes to $TMPDIR, so it cannot show that there are none")
		}
	}
	for range rounds(t) {
		start, cpu, written := time.Now(), map[int]float64{}, map[int]float64{}
		for _, d := range daemons {
			cpu[d.pid], written[d.pid] = cpuSeconds(t, d.pid), bytesToDisk(t, d.pid)
		}
		time.Sleep(length)
		for _, d := range daemons {
			d.percent = append(d.percent, 100*(cpuSeconds(t, d.pid)-cpu[d.pid])/time.Since(start).Seconds())
			d.written = append(d.written, bytesToDisk(t, d.pid)-written[d.pid])
		}
	}
	memory := memoryCell([]peakMemory{s.peakMemory()}, func(m peakMemory) peakMemory { return m })

	for i := range *idleGroups {
		if m := s.primary.Group(group(i)).Mirrors[0]; m.State != report.Streaming || s.checkMirroredData(t, group(i)+"/disk") != block.Size {
			t.Fatalf("the mirror is wrong: %s is %s, or lacks its write", group(i), m.Describe())
		}
	}
	tb := table{
		title: fmt.Sprintf("%d idle groups", *idleGroups),
		note:  fmt.Sprintf("Each has a mirror, and a volume with an NBD client. Rounds of %v begin %v after the last write.", length, settleTime),
	}
	tb.add("Daemon", "CPU, % of a core", "Target", "Most bytes written in a round", "Target", memoryHeading)
	for _, d := range daemons {
		most := d.written.highest()
		tb.add(d.name, d.percent.String(), below(d.percent.median(), 1), fmt.Sprintf("%.0f", most), verdict(most, "none", most == 0), memory)
	}
	tb.print(t)
}
