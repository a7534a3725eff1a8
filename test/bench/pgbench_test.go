//go:build bench

package bench

import (
	"fmt"
	"math"
	"os"
	"os/exec"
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
	databaseBytes   = 256 * mebibyte
	pgbenchClients  = 4
	clusterVariable = "RMIRROR_BENCH_CLUSTER"
	nobody          = 65534
)

var narrowLink = wan{bytesPerSecond: 2 * megabit, roundTrip: wanRoundTrip}

// postgres is a cluster's folder. Its server's socket is there too.
type postgres struct{ programs, folder string }

func newPostgres(t testing.TB, folder string) postgres {
	t.Helper()
	return postgres{strings.TrimSpace(execute(t, "pg_config", "--bindir")), folder}
}

// command runs one of PostgreSQL's programs, which refuse to run as root.
func (p postgres) command(program string, arguments ...string) *exec.Cmd {
	command := exec.Command(filepath.Join(p.programs, program), arguments...)
	command.Dir, command.Env = p.folder, []string{"PGDATA=" + p.folder, "PGHOST=" + p.folder, "PGUSER=postgres"}
	if os.Getuid() == 0 {
		command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return command
}

// start returns a function that stops the server.
func (p postgres) start(t testing.TB) (stop func()) {
	t.Helper()
	finish(t, p.command("pg_ctl", "start", "--timeout=300", "--log=/dev/null",
		"--options=-k "+p.folder+" -c listen_addresses= -c autovacuum=off -c checkpoint_timeout=1d -c max_wal_size=96MB -c min_wal_size=32MB"))
	stop = sync.OnceFunc(func() { finish(t, p.command("pg_ctl", "stop", "--timeout=300")) })
	t.Cleanup(stop)
	return stop
}

// newCluster makes pgbench's tables, which would take long in the guest.
func newCluster(t testing.TB) string {
	t.Helper()
	p := newPostgres(t, rig.TempDir(t))
	if os.Getuid() == 0 {
		check(t, os.Chown(p.folder, nobody, nobody))
	}
	finish(t, p.command("initdb", "--username=postgres", "--no-locale", "--no-sync"))
	stop := p.start(t)
	finish(t, p.command("pgbench", "--initialize", "--quiet"))
	stop()
	return p.folder
}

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
	execute(t, "mkfs.ext4", "-q", "-b", "4096", "-N", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0,nodiscard", device)
	execute(t, "mount", device, mounted)
	p := newPostgres(t, filepath.Join(mounted, "pg"))
	execute(t, "cp", "-r", "--preserve=mode", os.Getenv(clusterVariable), p.folder)
	execute(t, "chown", "-R", fmt.Sprint(nobody), p.folder)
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
		watched = d.watch(t, 100*time.Millisecond)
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

// TestPgbench compares a database's commits on rmirror and on DRBD, over a narrow link.
func TestPgbench(t *testing.T) {
	const leastRatio, mostGrowth = 3, 5
	if !guest.Inside() {
		testtool.Need(t, "pg_config", "drbdsetup", "drbdmeta")
		runInGuest(t, []guest.Disk{{Bytes: databaseBytes}, {Bytes: databaseBytes}}, clusterVariable+"="+newCluster(t))
		return
	}
	prepareLoopback(t)
	// The buffers would grow to 16 s of the link while it is fast, between the laps.
	setKernel(t, "net/ipv4/tcp_wmem", "4096 16384 524288")
	wan{}.apply(t)
	execute(t, "modprobe", "-a", "nbd", "dm_mod")
	own := setup{}.start(t, content{size: databaseBytes})
	sides := []database{
		startDatabase(t, "rmirror", own, strings.TrimSpace(own.primary.Run("attach", volumeName))),
		startDatabase(t, "drbd", startDRBD(t), drbdDevice),
	}
	length := max(time.Second, (5 * *lapTime).Round(time.Second))
	laps := takeTurns(t, "pgbench", sides, func(t *testing.T, d database) lap { return d.measure(t, int(length.Seconds())) })
	for _, d := range sides {
		d.close()
		d.protect()
	}
	own.checkMirror(t, own.served(t))
	checkDRBD(t)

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
