package packaging

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

// try runs rmirror with no --dir, and returns what it printed and its exit status.
func try(t *testing.T, arguments ...string) (output string, status int) {
	t.Helper()
	command := exec.Command(rig.Binary(), arguments...)
	command.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "RMIRROR_DIR=")
	printed, _ := command.CombinedOutput()
	return string(printed), command.ProcessState.ExitCode()
}

func TestTheDaemonAndTheCommandsGoByTheFile(t *testing.T) {
	site := rig.NewSite(t, rig.NewKey(t))
	file := filepath.Join(filepath.Dir(site.Dir), "rmirror.conf")
	write(t, file, "\ufeffdir = site\r\nnbd = 127.0.0.1:0\r\nlisten = this is overridden\r\n")
	site.Flags = []string{"--config", file}
	site.Start()
	if status := rig.RunJSON[report.Status](site, "status"); status.NBD == "" {
		t.Errorf("the daemon has not read the file: %+v", status)
	}

	write(t, file, "dir = site\na mistake that only concerns the daemon\n")
	if output, status := try(t, "vgcreate", "db", "--config", file); status != 0 || site.Group("db").Name == "" {
		t.Errorf("a command has not found the daemon: %s", output)
	}
}

func TestTheDaemonNamesTheLineOfAMistake(t *testing.T) {
	dir := rig.TempDir(t)
	file := filepath.Join(dir, "conf")
	for line, want := range map[string]string{
		"treads = 2":     `line 3: there is no setting "treads"; the nearest is "threads"`,
		"threads = many": `line 3: "many" is no valid value for threads`,
		"threads = 0":    "(threads is set in " + file + ", line 3)",
		"listen = a:b":   "(listen is set in " + file + ", line 3)",
		"rpo = 5s":       "line 3: rpo is a setting of each group",
	} {
		write(t, file, fmt.Sprintf("key-file = %s\ndir = site\n%s\n", rig.NewKey(t), line))
		if output, status := try(t, "serve", "--config", file); status != 2 || !strings.Contains(output, want) {
			t.Errorf("%s gives status %d: %s", line, status, output)
		}
	}
	if output, status := try(t, "status", "--config", file+".missing"); status != 1 || !strings.Contains(output, "conf.missing") {
		t.Errorf("a missing file gives status %d: %s", status, output)
	}
}

func TestThePackagedFileKnowsEveryFlagOfTheDaemon(t *testing.T) {
	dir := t.TempDir()
	run(t, rig.Binary(), "manual", dir)
	sample := read(t, dir, "rmirror.conf")
	flags := regexp.MustCompile(`(?m)^ +--([a-z-]+)`).FindAllStringSubmatch(run(t, rig.Binary(), "backupd", "--help"), -1)
	if len(flags) < 5 {
		t.Fatalf("the help shows only %q", flags)
	}
	for _, flag := range flags {
		if flag[1] != "help" && !regexp.MustCompile(`(?m)^#?`+flag[1]+" = ").MatchString(sample) {
			t.Errorf("the file, which the unit gives to serve, lacks backupd's %s", flag[1])
		}
	}
	rig.StartSite(t, rig.NewKey(t), "--config", filepath.Join(dir, "rmirror.conf")).Stop()
}

func TestTheDaemonKeepsSystemdInformed(t *testing.T) {
	path := filepath.Join(rig.TempDir(t), "notify")
	systemd, err := net.ListenPacket("unixgram", path)
	check(t, err)
	defer systemd.Close()
	check(t, systemd.SetDeadline(time.Now().Add(rig.Patience)))
	next := func() string {
		buffer := make([]byte, 100)
		n, _, err := systemd.ReadFrom(buffer)
		check(t, err)
		return string(buffer[:n])
	}

	site := rig.NewSite(t, rig.NewKey(t))
	daemon := site.Command("serve", "--key-file", site.Key)
	daemon.Env = append(daemon.Env, "NOTIFY_SOCKET="+path, "WATCHDOG_USEC=400000")
	check(t, daemon.Start())
	defer func() { _, _ = daemon.Process.Kill(), daemon.Wait() }()
	if got := next(); got != "READY=1" {
		t.Fatal(got)
	}
	site.Run("vgcreate", "db") // at once
	for range 2 {
		if got := next(); got != "WATCHDOG=1" {
			t.Fatal(got)
		}
	}
	check(t, daemon.Process.Signal(os.Interrupt))
	for next() != "STOPPING=1" {
		continue
	}
}
