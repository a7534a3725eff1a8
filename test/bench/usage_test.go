//go:build bench

package bench

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const ticksPerSecond = 100

// usage is the evidence for which limit a figure meets.
type usage struct {
	// cpuSeconds is that of the servers. The rest is of the whole machine.
	cpuSeconds                 float64
	idlePercent, iowaitPercent float64
	diskMebibytes              float64
}

var usageHeadings = []string{"CPU seconds", "Idle / iowait, %", "To disk, MiB"}

const usageNote = "CPU seconds are the servers' alone. Idle, iowait and the bytes to disk are the whole machine's."

// meterUsage returns a function that gives the usage since this call.
func meterUsage(t testing.TB, pids []int) func() usage {
	t.Helper()
	cpu, disk, ticks := cpuSeconds(t, pids), diskMebibytes(t), machineTicks(t)
	return func() usage {
		now := machineTicks(t)
		percent := 100 / (now.all - ticks.all)
		return usage{cpuSeconds(t, pids) - cpu, (now.idle - ticks.idle) * percent, (now.iowait - ticks.iowait) * percent, diskMebibytes(t) - disk}
	}
}

func usageCells[Result any](results []Result, of func(Result) usage) []string {
	median := func(figure func(usage) float64) float64 {
		return collect(results, func(r Result) float64 { return figure(of(r)) }).median()
	}
	return []string{
		number(median(func(u usage) float64 { return u.cpuSeconds })),
		fmt.Sprintf("%.0f / %.0f", median(func(u usage) float64 { return u.idlePercent }), median(func(u usage) float64 { return u.iowaitPercent })),
		number(median(func(u usage) float64 { return u.diskMebibytes })),
	}
}

func readText(t testing.TB, path string) string {
	t.Helper()
	return string(must(os.ReadFile(path))(t))
}

func parseNumber(t testing.TB, text string) float64 {
	t.Helper()
	return must(strconv.ParseFloat(text, 64))(t)
}

// cpuSeconds returns the user and system time that processes have used.
func cpuSeconds(t testing.TB, pids []int) (seconds float64) {
	t.Helper()
	const userField, systemField = 11, 12 // counted from after the name
	for _, pid := range pids {
		stat := readText(t, fmt.Sprintf("/proc/%d/stat", pid))
		fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
		seconds += (parseNumber(t, fields[userField]) + parseNumber(t, fields[systemField])) / ticksPerSecond
	}
	return seconds
}

type ticks struct{ all, idle, iowait float64 }

func machineTicks(t testing.TB) (sum ticks) {
	t.Helper()
	fields := strings.Fields(readText(t, "/proc/stat"))
	for _, field := range fields[1:9] { // those of guests, which follow, are also in the first two
		sum.all += parseNumber(t, field)
	}
	sum.idle, sum.iowait = parseNumber(t, fields[4]), parseNumber(t, fields[5])
	return sum
}

// diskMebibytes returns what was written to the device of $TMPDIR, or NaN if it has none.
func diskMebibytes(t testing.TB) float64 {
	t.Helper()
	const sectorsField, sectorBytes = 6, 512
	var folder unix.Stat_t
	check(t, unix.Stat(os.TempDir(), &folder))
	stat, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(folder.Dev), unix.Minor(folder.Dev)))
	if err != nil {
		return math.NaN()
	}
	return parseNumber(t, strings.Fields(string(stat))[sectorsField]) * sectorBytes / mebibyte
}
