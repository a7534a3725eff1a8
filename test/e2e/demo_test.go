package e2e

import (
	"bufio"
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"rmirror/test/rig"
)

// demoCommand runs the demo outside the checkout, with no tools and an empty home.
func demoCommand(home string, flags ...string) *exec.Cmd {
	command := exec.Command(rig.Binary(), append([]string{"demo"}, flags...)...)
	command.Dir, command.Env = home, []string{"HOME=" + home, "TMPDIR=" + home, "PATH=" + home, "GORACE=atexit_sleep_ms=0"}
	return command
}

func requireNothingLeft(t *testing.T, home string) {
	t.Helper()
	if left := must(os.ReadDir(home)); len(left) > 0 {
		t.Errorf("the demo left %v", left)
	}
	for _, path := range must(filepath.Glob("/proc/[0-9]*/cmdline")) {
		if line, _ := os.ReadFile(path); bytes.Contains(line, []byte(home)) {
			t.Errorf("the demo left the process %q", line)
		}
	}
}

func TestDemoRecoversRealFilesAndLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	home := rig.TempDir(t)
	output, err := demoCommand(home, "--files", must(filepath.Abs("../../internal"))).CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, output)
	}
	requireContains(t, string(output), "Rewound", "Killed the primary", "identical")
	if !regexp.MustCompile(`written [0-9.]+ [KM]iB, sent [0-9.]+ [KM]iB .* lag [0-9.]+ m?s`).Match(output) {
		t.Errorf("the bytes written and sent, or the lag, are missing:\n%s", output)
	}
	requireNothingLeft(t, home)
}

func TestInterruptedDemoLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	home := rig.TempDir(t)
	command := demoCommand(home)
	lines := bufio.NewScanner(must(command.StdoutPipe()))
	check(t, command.Start())
	interrupted := false
	for lines.Scan() {
		if strings.HasPrefix(lines.Text(), "Archiving") {
			interrupted = command.Process.Signal(os.Interrupt) == nil
		}
	}
	if err := command.Wait(); err == nil || !interrupted {
		t.Errorf("interrupted: %v; the demo ended with: %v", interrupted, err)
	}
	requireNothingLeft(t, home)
}
