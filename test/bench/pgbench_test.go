//go:build bench

package bench

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/guest"
	"rmirror/test/rig"
)

const (
	databaseBytes  = 256 * mebibyte
	pgbenchClients = 4
)

var narrowLink = wan{bytesPerSecond: 2 * megabit, roundTrip: wanRoundTrip}

// database is PostgreSQL on ext4 on a mirrored device.
type database struct {
	*system
	postgres
	name string
	// close stops the server, and unmounts the device.
	close func()
}

func (d database) String() string { return d.name }

func startDatabase(t testing.TB, name string, s *system, device string) database {
	t.Helper()
	mounted := rig.TempDir(t)
	check(t, syscall.Mount(device, mounted, "ext4", 0, ""))
	p := newPostgres(t, mounted)
	execute(t, "chown", "-R", fmt.Sprint(nobody), p.folder)
	check(t, os.Chmod(p.folder, 0o700))
	stop := p.start(t)
	s.line = narrowLink.line(t)
	d := database{s, p, name, sync.OnceFunc(func() {
		stop()
		check(t, syscall.Unmount(mounted, 0))
	})}
	t.Cleanup(d.close)
	d.settle(t)
	return d
}

// settle leaves nothing for a later lap to write.
func (d database) settle(t testing.TB) {
	t.Helper()
	finish(t, d.command("psql", "--no-psqlrc", "--command=checkpoint"))
	execute(t, "sync", "--file-system", d.folder)
	d.protect()
}

// measure gives the rates in transactions a second.
func (d database) measure(t testing.TB, seconds int) (result lap) {
	narrowLink.apply(t)
	watched := func() statuses { return nil }
	if d.primary != nil {
		watched = d.watch(t, 500*time.Millisecond) // under emulation, each takes CPU from the database
	}
	used := d.meterUsage(t)
	report := finish(t, d.command("pgbench", "--no-vacuum", "--protocol=prepared", fmt.Sprint("--client=", pgbenchClients), fmt.Sprint("--time=", seconds)))
	ended := time.Now()
	result.statuses = watched()
	d.protect()
	afterwards := time.Since(ended).Seconds()
	result.usage, result.memory = used(), d.peakMemory()

	done := parseNumber(t, find(t, `actually processed: ([1-9]\d*)`, report))
	result.application = parseNumber(t, find(t, `tps = ([\d.]+)`, report))
	result.protected = done / (done/result.application + afterwards)
	wan{}.apply(t)
	d.settle(t)
	return result
}

// lagGrowth is by how much the median lag of a lap's last third exceeds that of the
// third before it, in percent of the time between them.
func lagGrowth(length time.Duration) func(lap) float64 {
	return func(l lap) float64 {
		lag := l.statuses.lagMillis()
		third := len(lag) / 3
		if third == 0 {
			return math.NaN()
		}
		return 100 * (lag[2*third:].median() - lag[third:2*third].median()) / (1000 * length.Seconds() / 3)
	}
}

// pairIn returns the sites that a folder holds, with their daemons not started.
func pairIn(t testing.TB, folder string) *system {
	t.Helper()
	key := filepath.Join(folder, "key")
	primary, mirror := rig.NewSite(t, key), rig.NewSite(t, key)
	primary.Dir, mirror.Dir, mirror.Listen = filepath.Join(folder, "primary"), filepath.Join(folder, "mirror"), readText(t, filepath.Join(folder, "address"))
	return newPair(t, primary, mirror)
}

// hostPgbench mirrors the database before the guest starts, and checks the mirrors after
// it has ended. Both would take minutes under emulation.
func hostPgbench(t *testing.T) {
	testtool.Need(t, "pg_config", "drbdsetup", "drbdmeta", "debugfs")
	disk := guest.Disk{Bytes: databaseBytes + drbdOwnBytes}
	m, before, after := newGuest(t, disk, disk), rig.TempDir(t), rig.TempDir(t)
	image := content{size: databaseBytes}.file(t, rig.TempDir(t), "image")
	makeFilesystem(t, image, newCluster(t))
	first := content{size: databaseBytes, data: must(os.ReadFile(image))(t)}
	for _, path := range m.Disks[1:] {
		content{size: disk.Bytes, data: first.data}.file(t, filepath.Dir(path), filepath.Base(path))
	}
	s := setup{}.start(t, first)
	s.primary.Stop()
	s.mirror.Stop()
	for name, path := range map[string]string{"primary": s.primary.Dir, "mirror": s.mirror.Dir, "key": s.primary.Key} {
		check(t, os.Rename(path, filepath.Join(before, name)))
	}
	check(t, os.WriteFile(filepath.Join(before, "address"), []byte(s.mirror.Listen), 0o600))

	publishResults := runInGuest(t, m, before)

	execute(t, "debugfs", "-R", fmt.Sprintf(`rdump primary mirror key address "%s"`, after), m.Disks[0])
	s = pairIn(t, after)
	s.primary.Start() // and not the mirror, which could catch up
	s.client = s.primary.Dial(volumeName)
	drbdDisk := func(path string) census {
		file := must(os.Open(path))(t)
		defer file.Close()
		return takeCensus(t, io.LimitReader(file, databaseBytes))
	}
	unchanged, own, peers := takeCensus(t, bytes.NewReader(first.data)), s.served(t), drbdDisk(m.Disks[1])
	if own == unchanged || peers == unchanged {
		t.Fatal("a database has not changed")
	}
	s.checkMirror(t, own)
	if got := drbdDisk(m.Disks[2]); got != peers {
		t.Fatalf("DRBD's mirror is wrong: it has %+v, and should have %+v", got, peers)
	}
	publishResults()
}

// TestPgbench compares a database's commits on rmirror and on DRBD, over a narrow link.
func TestPgbench(t *testing.T) {
	const leastRatio, mostGrowth = 3, 5
	if !guest.Inside() {
		hostPgbench(t)
		return
	}
	prepareLoopback(t)
	// The buffers would grow to 16 s of the link while it is fast, between the laps.
	setKernel(t, "net/ipv4/tcp_wmem", "4096 16384 524288")
	wan{}.apply(t)
	execute(t, "modprobe", "-a", "nbd", "dm_mod")
	peer := startDatabase(t, "drbd", startDRBD(t), drbdDevice)
	own := pairIn(t, guestDisk)
	own.mirror.Start()
	own.primary.Start()
	own.pids = []int{own.primary.Pid(), own.mirror.Pid()}
	own.awaitStreaming(t)
	sides := []database{startDatabase(t, "rmirror", own, strings.TrimSpace(own.primary.Run("attach", volumeName))), peer}
	length := max(time.Second, (5 * *lapTime).Round(time.Second))
	laps := takeTurns(t, "pgbench", sides, func(t *testing.T, d database) lap { return d.measure(t, int(length.Seconds())) })
	for _, d := range sides {
		d.close()
		d.protect()
	}
	own.primary.Run("detach", volumeName)
	own.primary.Stop()
	own.mirror.Stop()

	tb := table{
		title: "pgbench over a link of " + narrowLink.String(),
		note: fmt.Sprintf("In one guest. %d clients at scale 1, for %v after a checkpoint. DRBD %s has protocol A. The lag's growth is\n"+
			"from the middle third of a lap to the last, in percent of the time between them.", pgbenchClients, length, find(t, `version: (\S+)`, readText(t, "/proc/drbd"))),
	}
	tb.addWith(evidenceHeadings, "Side", "Application, tps", "Protected, tps", "Protected ÷ drbd", "Target", "Longest lag, ms", "Lag's growth, %", "Target")
	var contenders []contender
	for _, d := range sides {
		rates, growth, judged := collect(laps[d.name], protectedRate), collect(laps[d.name], lagGrowth(length)), absent
		ratio := rates.median() / collect(laps["drbd"], protectedRate).median()
		if d.primary != nil {
			judged = atLeast(ratio, leastRatio)
		}
		tb.addWith(evidenceCells(laps[d.name]), d.name, collect(laps[d.name], applicationRate).String(), rates.String(), times(ratio), judged,
			collect(laps[d.name], lagAt(100)).String(), growth.String(), below(growth.median(), mostGrowth))
		contenders = append(contenders, contender{name: d.name})
	}
	tb.print(t)
	drawRates(t, chart{name: "pgbench", title: tb.title, yLabel: "transactions a second"}, contenders, laps)
}
