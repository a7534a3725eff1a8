package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

// describe returns all that a refused command must leave as it is.
func describe(t *testing.T, s *rig.Site) string {
	t.Helper()
	var text strings.Builder
	for _, g := range rig.RunJSON[report.Status](s, "status").Groups {
		fmt.Fprintln(&text, g.Name, g.Role, g.Point, g.Problem, g.Settings, g.Volumes)
		for _, m := range g.Mirrors {
			fmt.Fprintln(&text, m.Address)
		}
	}
	check(t, filepath.WalkDir(s.Dir, func(path string, _ fs.DirEntry, _ error) error {
		if depth := strings.Count(strings.TrimPrefix(path, s.Dir), "/"); depth <= 2 || strings.HasSuffix(path, ".img") {
			fmt.Fprintln(&text, path)
		}
		return nil
	}))
	return text.String()
}

// refusal is a command line, in which TMP is a folder that holds only the file "taken",
// the status that it must end with, and a part of what it must say.
type refusal struct {
	line   string
	status int
	says   string
}

func requireRefusals(t *testing.T, s *rig.Site, refusals []refusal) {
	t.Helper()
	folder, before := t.TempDir(), describe(t, s)
	taken := filepath.Join(folder, "taken")
	check(t, os.WriteFile(taken, []byte("mine"), 0o600))
	expand := strings.NewReplacer("TMP", folder, "DIR", s.Dir, "KEY", s.Key, "ADDRESS", s.Listen, "''", "", "␣", " ")
	for _, r := range refusals {
		t.Run(r.line, func(t *testing.T) {
			args := strings.Fields(r.line)
			for i, arg := range args {
				args[i] = expand.Replace(strings.ReplaceAll(arg, `\n`, "\n"))
			}
			result := s.Try(args...)
			requireFailure(t, result, r.status, r.says)
			if result.Stdout != "" {
				t.Errorf("it also printed %q", result.Stdout)
			}
		})
	}
	if after := describe(t, s); after != before {
		t.Errorf("the site changed from\n%s\nto\n%s", before, after)
	}
	if left := must(os.ReadDir(folder)); len(left) != 1 || string(must(os.ReadFile(taken))) != "mine" {
		t.Errorf("files were made or changed: %v", left)
	}
}

func TestBadNamesSizesDurationsAndAddressesGetOneLineAndChangeNothing(t *testing.T) {
	t.Parallel()
	requireRefusals(t, newPair(t, mib).a, []refusal{
		{"vgcreate ''", exitUsage, "empty"},
		{"vgcreate ../up", exitUsage, "only letters"},
		{"vgcreate ..", exitUsage, "may not start"},
		{`vgcreate two\nlines`, exitUsage, "only letters"},
		{"vgcreate my␣group", exitUsage, "only letters"},
		{"vgcreate " + strings.Repeat("n", 64), exitUsage, "longer than 63"},
		{"lvcreate -n a/b -L 1M db", exitUsage, "only letters"},
		{"lvextend -L +1M data", exitUsage, "VG/LV"},

		{"lvcreate -n new -L 0 db", exitUsage, "more than 0"},
		{"lvcreate -n new -L -1G db", exitUsage, "no size"},
		{"lvcreate -n new -L 1,5G db", exitUsage, "no size"},
		{"lvcreate -n new -L 10Q db", exitUsage, "no size"},
		{"lvcreate -n new -L 99999999999E db", exitUsage, "too large"},
		{"lvextend -L 512K db/data", exitFailed, "only grow"},
		{"lvextend -L +128T db/data", exitFailed, "128 TiB"},
		{"vgchange --spool-size lots db", exitUsage, "--spool-size"},
		{"vgchange --bwlimit fast db", exitUsage, "100Mbit"},

		{"vgcreate --rpo 5 new", exitUsage, "no duration"},
		{"vgchange --rpo -1s db", exitUsage, "no duration"},
		{"vgchange --rpo 1ms db", exitUsage, "between 10ms"},
		{"vgchange --compress lz4 --min-interval 5s db", exitUsage, "cannot hold an RPO"},
		{"wait --timeout soon db", exitUsage, "no duration"},
		{"wait --timeout 0 db", exitUsage, "more than 0"},

		{"vgcreate --mirror 127.0.0.1:99999 new", exitUsage, "port"},
		{"vgcreate --mirror 127.0.0.300 new", exitUsage, "no address"},
		{"vgcreate --mirror tcp://127.0.0.1:1 new", exitUsage, "no address"},
		{"vgchange --add-mirror :7799 db", exitUsage, "needs a host"},
		{"vgchange --rpo 2s --remove-mirror 127.0.0.1:1 db", exitFailed, "no mirror of this site"},
		{"switchover --to 127.0.0.1:1 db", exitFailed, "no mirror of this site"},
	})
}

func TestWrongUsageAndMissingThingsGetOneLineAndChangeNothing(t *testing.T) {
	t.Parallel()
	requireRefusals(t, newPair(t, mib).a, []refusal{
		{"frobnicate", exitUsage, "no command"},
		{"help frobnicate", exitUsage, "no command"},
		{"vgcreate", exitUsage, "as in: rmirror vgcreate"},
		{"vgcreate one two", exitUsage, "one group"},
		{"vgcreate --colour new", exitUsage, "--colour"},
		{"vgcreate new --rpo", exitUsage, "--rpo"},
		{"vgcreate --coalesce false new", exitUsage, "--coalesce=false"},
		{"vgchange db", exitUsage, "something to change"},
		{"vgchange --pipeline turbo db", exitUsage, "serial, fine, threaded, hybrid"},
		{"vgchange --alpha NaN db", exitUsage, "between 0 and 1"},
		{"lvcreate -n new db", exitUsage, "-L or --adopt"},
		{"lvremove db/data", exitUsage, "-y"},
		{"vgremove db", exitUsage, "-y"},
		{"restore db/data", exitUsage, "-o"},

		{"vgcreate db", exitFailed, "exists already"},
		{"vgcreate --path TMP/absent new", exitFailed, "must name a folder"},
		{"vgcreate --path TMP taken", exitFailed, "exists already"},
		{"lvcreate -n data -L 1M db", exitFailed, "exists already"},
		{"lvcreate -n data --adopt TMP/taken db", exitFailed, "exists already"},
		{"lvcreate -n new -L 1M absent", exitFailed, "no group"},
		{"lvcreate -n new --adopt TMP/absent db", exitFailed, "no such file"},
		{"lvcreate -n new --adopt TMP db", exitFailed, "neither a file nor"},
		{"lvcreate -n new --adopt DIR/groups/db/journal db", exitFailed, "belongs to the group"},
		{"lvremove -y db/absent", exitFailed, "no volume"},
		{"status absent", exitFailed, "no group"},
		{"promote db", exitFailed, "already"},
		{"keygen TMP/taken", exitFailed, "never overwritten"},
		{"seed --from TMP other/data", exitFailed, "neither a file nor"},
		{"restore -o TMP/taken db/data", exitFailed, "--force"},
		{"restore --force -o TMP/taken db/absent", exitFailed, "no volume"},
		{"restore --at 999 -o TMP/out db/data", exitFailed, "the newest is"},
		{"restore -o TMP/absent/out db/data", exitFailed, "cannot write"},
	})
}

func TestAMirrorRefusesThePrimarysCommands(t *testing.T) {
	t.Parallel()
	var refusals []refusal
	for _, line := range []string{
		"lvcreate -n new -L 1M db", "lvextend -L +1M db/data", "lvremove -y db/data", "vgchange --rpo 2s db", "wait db", "verify db",
	} {
		refusals = append(refusals, refusal{line, exitFailed, "is a mirror of db"})
	}
	requireRefusals(t, newPair(t, mib).b, refusals)
}

func TestADaemonThatCannotStartSaysWhy(t *testing.T) {
	t.Parallel()
	running, image := newFilledPair(t, mib)
	const serve = "--dir TMP/site serve "
	requireRefusals(t, running.a, []refusal{
		{"serve --key-file KEY", exitFailed, "another daemon"},
		{serve, exitUsage, "--key-file"},
		{serve + "--key-file TMP/absent", exitFailed, "keygen"},
		{serve + "--key-file TMP/taken", exitFailed, "no key file"},
		{serve + "--key-file TMP", exitFailed, "is a directory"},
		{serve + "--key-file KEY --threads 0", exitUsage, "--threads"},
		{serve + "--key-file KEY --listen 127.0.0.1:port", exitUsage, "--listen"},
		{serve + "--key-file KEY --listen ADDRESS", exitFailed, "already in use"},
		{serve + "--key-file KEY --nbd ADDRESS", exitFailed, "--nbd"},
		{"--dir TMP/taken serve --key-file KEY", exitFailed, "not a directory"},
		{"--dir TMP/" + strings.Repeat("d", 100) + " serve --key-file KEY", exitFailed, "too long"},
		{"--dir TMP/site status", exitFailed, "no daemon is running"},
		{"--dir '' status", exitUsage, "--dir"},
	})
	requireServes(t, running.a, image)
}

func TestRestoreNeverOverwritesAGroupsOwnFiles(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib, "--path", t.TempDir())
	for _, s := range []*rig.Site{p.a, p.b} {
		folder := s.Group("db").Path
		s.Stop()
		alias := filepath.Join(t.TempDir(), "alias")
		check(t, os.Symlink(must(filepath.Glob(filepath.Join(folder, "volumes", "*")))[0], alias))
		for _, out := range []string{filepath.Join(folder, "journal"), filepath.Join(folder, "volumes", "1.img"), alias} {
			requireFailure(t, s.Try("restore", "--force", "-o", out, "db/data"), exitFailed, "belongs to the group db")
		}
		requireRestores(t, s, "db/data", image)
	}
}
