//go:build bench

package bench

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// saturated is how busy, in percent, a resource must be to count as the limit.
const saturated = 80

// line is a link of a known rate. The zero value is one without a limit.
type line struct {
	bytesPerSecond int64
	// carried returns the bytes so far.
	carried func() int64
}

// usage is the evidence for which limit a figure meets. What is unknown is NaN.
type usage struct {
	// cpuSeconds is that of the servers. The rest is of the whole machine.
	cpuSeconds, diskMebibytes float64
	// These are the percentages of the cores' time that was not idle, of the time in
	// which the disk had a request, and of the link's rate that was used.
	cpu, disk, link float64
}

// limit names the busiest resource.
func (u usage) limit() string {
	name, most := "CPU", u.cpu
	if u.disk > most {
		name, most = "disk", u.disk
	}
	// A disk that always has a request may have room for more. A link that is full has none.
	if u.link > most || u.link >= saturated {
		name, most = "link", u.link
	}
	switch {
	case math.IsNaN(most):
		return absent
	case most < saturated:
		return "none; most " + name
	}
	return name
}

// meterUsage returns a function that gives the usage since this call.
func (s *system) meterUsage(t testing.TB) func() usage {
	t.Helper()
	carried := func() float64 {
		if s.line.bytesPerSecond == 0 {
			return math.NaN()
		}
		return float64(s.line.carried())
	}
	start, cpu, disk, cores, link := time.Now(), cpuSeconds(t, s.pids...), readDisk(t), readCores(t), carried()
	return func() usage {
		seconds, diskNow, coresNow := time.Since(start).Seconds(), readDisk(t), readCores(t)
		return usage{
			cpuSeconds: cpuSeconds(t, s.pids...) - cpu, diskMebibytes: diskNow.mebibytes - disk.mebibytes,
			cpu:  100 * (coresNow.busy - cores.busy) / (coresNow.all - cores.all),
			disk: 100 * (diskNow.busySeconds - disk.busySeconds) / seconds,
			link: 100 * (carried() - link) / seconds / float64(s.line.bytesPerSecond),
		}
	}
}

func medianUsage(laps []lap) usage {
	median := func(figure func(usage) float64) float64 {
		return collect(laps, func(l lap) float64 { return figure(l.usage) }).median()
	}
	return usage{
		median(func(u usage) float64 { return u.cpuSeconds }), median(func(u usage) float64 { return u.diskMebibytes }),
		median(func(u usage) float64 { return u.cpu }), median(func(u usage) float64 { return u.disk }), median(func(u usage) float64 { return u.link }),
	}
}

var usageHeadings = []string{"CPU, s", "To disk, MiB", "Busy %: CPU / disk / link", "Limit"}

func usageCells(laps []lap) []string {
	u := medianUsage(laps)
	busy := strings.ReplaceAll(fmt.Sprintf("%.0f / %.0f / %.0f", u.cpu, u.disk, u.link), "NaN", absent)
	return []string{number(u.cpuSeconds), number(u.diskMebibytes), busy, u.limit()}
}

func readText(t testing.TB, path string) string {
	t.Helper()
	return string(must(os.ReadFile(path))(t))
}

func parseNumber(t testing.TB, text string) float64 {
	t.Helper()
	return must(strconv.ParseFloat(text, 64))(t)
}

// cpuSeconds returns the user and system time that processes have used, or NaN for no process.
func cpuSeconds(t testing.TB, pids ...int) (seconds float64) {
	t.Helper()
	if len(pids) == 0 {
		return math.NaN()
	}
	for _, pid := range pids {
		var used unix.Timespec
		check(t, unix.ClockGettime(int32(^pid<<3|2), &used)) // the ID that clock_getcpuclockid(3) gives
		seconds += time.Duration(used.Nano()).Seconds()
	}
	return seconds
}

type coreTicks struct{ all, busy float64 }

func readCores(t testing.TB) (sum coreTicks) {
	t.Helper()
	const idleField, iowaitField = 4, 5
	fields := strings.Fields(readText(t, "/proc/stat"))
	for _, field := range fields[1:9] { // those of guests, which follow, are also in the first two
		sum.all += parseNumber(t, field)
	}
	sum.busy = sum.all - parseNumber(t, fields[idleField]) - parseNumber(t, fields[iowaitField])
	return sum
}

type diskWork struct{ mebibytes, busySeconds float64 }

// readDisk returns the work of the device of $TMPDIR, or NaN if it has none.
func readDisk(t testing.TB) diskWork {
	t.Helper()
	const sectorsField, millisField, sectorBytes = 6, 9, 512
	var folder unix.Stat_t
	check(t, unix.Stat(os.TempDir(), &folder))
	stat, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(folder.Dev), unix.Minor(folder.Dev)))
	if err != nil {
		return diskWork{math.NaN(), math.NaN()}
	}
	fields := strings.Fields(string(stat))
	return diskWork{parseNumber(t, fields[sectorsField]) * sectorBytes / mebibyte, parseNumber(t, fields[millisField]) / 1000}
}
