// Package packaging tests what is installed: the units, the configuration file, the man
// pages and the completions, and in the long mode the packages themselves.
package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"rmirror/test/rig"
)

const checkout = "../.."

func TestMain(m *testing.M) { rig.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return string(content)
}

func write(t *testing.T, path, content string) {
	t.Helper()
	check(t, os.WriteFile(path, []byte(content), 0o600))
}

// run runs a program that must succeed, with the built rmirror on its PATH, and returns all that it printed.
func run(t *testing.T, program string, arguments ...string) string {
	t.Helper()
	command := exec.Command(program, arguments...)
	command.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "PATH="+filepath.Dir(rig.Binary())+":"+os.Getenv("PATH"))
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return string(output)
}
