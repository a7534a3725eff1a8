//go:build bench

package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"rmirror/internal/units"
)

// These tests describe a whole run. The name of this file makes them the last.

// TestMemory gathers the daemons' peaks from the tables that are in the output folder.
func TestMemory(t *testing.T) {
	if *outFolder == "" {
		t.Skip("it reads the tables in -out")
	}
	cell := regexp.MustCompile(fmt.Sprintf(`\| (\d+) / (\d+), < %d: `, memoryLimit))
	tb := table{title: "Memory", note: "The most that each daemon had resident in any lap.", unrepeated: true}
	tb.add("Benchmark", memoryHeading)
	for _, path := range must(filepath.Glob(outPath(t, "*.md")))(t) {
		name, peaks := strings.TrimSuffix(filepath.Base(path), ".md"), cell.FindAllStringSubmatch(readText(t, path), -1)
		if len(peaks) > 0 && name != benchmarkName(t) {
			tb.add(name, memoryCell(peaks, func(match []string) peakMemory { return peakMemory{parseNumber(t, match[1]), parseNumber(t, match[2])} }))
		}
	}
	if len(tb.rows) == 1 {
		t.Skip("no benchmark has written its tables yet")
	}
	tb.print(t)
}

// TestMachine notes what the benchmarks ran on.
func TestMachine(t *testing.T) {
	model := "unknown"
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindStringSubmatch(readText(t, "/proc/cpuinfo")); match != nil {
		model = match[1]
	}
	tb := table{title: "The machine", note: "Both sites, the peers and the load share it.", unrepeated: true}
	tb.add("Part", "Is")
	tb.add("CPU", fmt.Sprintf("%d cores of %s", runtime.NumCPU(), model))
	tb.add("Memory", units.Size(int64(parseNumber(t, find(t, `MemTotal:\s*(\d+) kB`, readText(t, "/proc/meminfo"))))<<10))
	tb.add("Filesystem", find(t, `(\S+)\s*$`, execute(t, "df", "--output=fstype", os.TempDir())))
	tb.add("Linux", strings.TrimSpace(readText(t, "/proc/sys/kernel/osrelease")))
	tb.add("Go", runtime.Version())
	for _, tool := range []string{"fio", "nbdkit", "qemu-storage-daemon", "pg_config"} {
		if _, err := exec.LookPath(tool); err == nil {
			tb.add(strings.Replace(tool, "pg_config", "PostgreSQL", 1), find(t, `(\d+(\.\d+)+)`, execute(t, tool, "--version")))
		}
	}
	tb.print(t)
}
