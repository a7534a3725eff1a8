//go:build bench

package bench

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"rmirror/test/rig"
)

const nobody = 65534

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

// newCluster returns a folder with pgbench's tables.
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
