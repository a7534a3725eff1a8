package e2e

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"rmirror/test/rig"
)

type object = map[string]any

// requireFields checks an object's fields. A string such as "<float64>" stands for any value of that type.
func requireFields(t *testing.T, value any, want object) {
	t.Helper()
	got, _ := value.(object)
	for name, field := range want {
		if got[name] != field && fmt.Sprintf("<%T>", got[name]) != field {
			t.Errorf("%s is %v, not %v, in %v", name, got[name], field, value)
		}
	}
}

// only returns the one element of a list in an object.
func only(t *testing.T, value any, name string) any {
	t.Helper()
	fields, _ := value.(object)
	list, _ := fields[name].([]any)
	if len(list) != 1 {
		t.Fatalf("%s is no list of one, in %v", name, value)
	}
	return list[0]
}

func TestJSONFieldsKeepTheirNames(t *testing.T) {
	t.Parallel()
	const number, text, size = "<float64>", "<string>", float64(mib)
	p, _ := newFilledPair(t, mib)
	point := float64(p.a.Group("db").Point)
	volume := object{"name": "data", "size_bytes": size, "uri": p.a.URI("db/data")}
	for _, command := range []string{"status", "vgs"} {
		group := only(t, rig.RunJSON[object](p.a, command), "groups")
		requireFields(t, group, object{"name": "db", "role": "primary", "point": point, "interval_ms": number, "written_bytes": size})
		requireFields(t, only(t, group, "volumes"), volume)
		requireFields(t, only(t, group, "mirrors"), object{
			"address": p.link.Address, "state": "streaming", "point": point, "lag_seconds": 0.0, "pending_bytes": 0.0, "sent_bytes": number,
		})
	}
	requireFields(t, only(t, rig.RunJSON[object](p.b, "status"), "groups"), object{"role": "mirror", "point": point})
	requireFields(t, only(t, rig.RunJSON[object](p.a, "lvs"), "volumes"), volume)
	requireFields(t, rig.RunJSON[object](p.a, "wait", "db"), object{"point": point})
	requireFields(t, only(t, rig.RunJSON[object](p.a, "verify", "db"), "mirrors"), object{
		"address": p.link.Address, "point": point, "differing_bytes": 0.0, "repaired": false,
	})
	requireFields(t, rig.RunJSON[object](p.b, "restore", "-o", filepath.Join(t.TempDir(), "out"), "db/data"), object{
		"point": point, "point_time": text, "size_bytes": size,
	})

	p.cut()
	group := only(t, rig.RunJSON[object](p.a, "status"), "groups")
	requireFields(t, only(t, group, "mirrors"), object{"state": "disconnected", "reason": text})
	requireFields(t, rig.RunJSON[object](p.b, "promote", "--force", "db"), object{"point": point})
	p.mend()
	awaitRole(t, p.a, "fenced")
}

func TestEmptyListsAreNotNull(t *testing.T) {
	t.Parallel()
	a := rig.StartSite(t, rig.NewKey(t))
	requireContains(t, a.Run("status", "--json"), `"groups": []`)
	a.Run("vgcreate", "db")
	requireContains(t, a.Run("status", "--json"), `"volumes": []`, `"mirrors": []`)
	requireContains(t, a.Run("lvs", "--json"), `"volumes": []`)
}

func TestFlagsStandBeforeOrAfterNames(t *testing.T) {
	t.Parallel()
	a := rig.StartSite(t, rig.NewKey(t))
	a.Run("vgcreate", "db")
	for i, line := range []string{
		"--dir DIR lvcreate -n LV -L 1.5m db", "lvcreate db -n LV -L 1536K --dir DIR",
		"lvcreate --dir=DIR -L1.5M db --name=LV", "lvcreate --size 3072s --dir DIR -nLV -- db",
	} {
		name := fmt.Sprint("volume", i)
		runTool(t, rig.Binary(), strings.Fields(strings.NewReplacer("DIR", a.Dir, "LV", name).Replace(line))...)
		if size := a.Dial("db/" + name).Size(); size != 3*mib/2 {
			t.Errorf("%s made %d bytes", line, size)
		}
	}
	requireContains(t, runTool(t, "env", "RMIRROR_DIR="+a.Dir, rig.Binary(), "lvs", "db"), "volume3", "1.5 MiB")
}

func TestKeygenAndBackupdStartASiteInANewFolder(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t, filepath.Join(t.TempDir(), "key"))
	a.Run("keygen", a.Key)
	text := string(must(os.ReadFile(a.Key)))
	if mode := must(os.Stat(a.Key)).Mode(); mode != 0o600 || strings.Count(text, "\n") != 1 {
		t.Fatalf("the key file has the mode %v and %d lines", mode, strings.Count(text, "\n"))
	}
	b := rig.NewSite(t, newFile(t, []byte("\ufeff "+strings.TrimSpace(text)+"\r\n\r\n"))) // as an editor may save it
	b.Dir = filepath.Join(b.Dir, "not", "yet")
	daemon := b.Command("backupd", "--key-file", b.Key, "--listen", "127.0.0.1:0")
	check(t, daemon.Start())
	defer interrupt(t, daemon)
	rig.Eventually(t, func() error { return b.Command("status").Run() })

	a.Start()
	a.Run("vgcreate", "--mirror", rig.RunJSON[object](b, "status")["listen"].(string), "db")
	a.Wait("db")
	requireContains(t, b.Run("vgs"), "db", "mirror")
}

// interrupt ends a command as Ctrl-C does, and checks that it exits with 0.
func interrupt(t *testing.T, command *exec.Cmd) {
	t.Helper()
	check(t, command.Process.Signal(os.Interrupt))
	check(t, command.Wait())
}

func TestStatusWatchShowsChangesUntilInterrupted(t *testing.T) {
	t.Parallel()
	a := rig.StartSite(t, rig.NewKey(t))
	watch := a.Command("status", "--watch")
	lines := bufio.NewScanner(must(watch.StdoutPipe()))
	check(t, watch.Start())
	defer interrupt(t, watch)
	lines.Scan()
	requireContains(t, lines.Text(), "no groups")
	a.Run("vgcreate", "db")
	for strings.Contains(lines.Text(), "no groups") {
		lines.Scan() // its text is empty at the end
	}
	requireContains(t, lines.Text(), "db: primary")
}

func TestStatusGivesUpOnADaemonThatHangs(t *testing.T) {
	t.Parallel()
	a := rig.StartSite(t, rig.NewKey(t))
	check(t, syscall.Kill(a.Pid(), syscall.SIGSTOP))
	requireFailure(t, a.Try("status", "--check"), exitFailed, "no answer")
}
