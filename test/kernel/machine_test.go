// Package kernel tests attached and adopted devices with the real daemon, in a guest.
// Each scenario is a bash script in scenarios/, and several share one boot.
package kernel

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/guest"
)

type machine struct {
	*guest.Machine
	t   *testing.T
	bin string // the folder of the rmirror binary
}

func newMachine(t *testing.T, config guest.Config) machine {
	t.Helper()
	config.Timeout = 40 * time.Minute
	m := machine{guest.New(t, config), t, t.TempDir()}
	testtool.Need(t, "mkfs.ext4", "e2fsck", "resize2fs", "dmsetup", "jq")
	// The race detector is too slow under emulation.
	build := exec.Command("go", "build", "-race=false", "-o", filepath.Join(m.bin, "rmirror"), "rmirror/cmd/rmirror")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building rmirror: %v\n%s", err, output)
	}
	if err := os.CopyFS(m.Shared, os.DirFS("scenarios")); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m machine) start(scenarios ...string) *guest.Boot {
	return m.Boot(fmt.Sprintf("bash run.sh %s %s", guest.Quote(m.bin), strings.Join(scenarios, " ")))
}

// expect awaits the verdicts of scenarios, and fails the test for each that failed.
func (m machine) expect(boot *guest.Boot, scenarios ...string) {
	m.t.Helper()
	for _, name := range scenarios {
		if verdict := boot.Await("scenario " + name + ":"); !strings.Contains(verdict, ": passed") {
			m.t.Error(verdict)
		}
	}
}

func (m machine) run(scenarios ...string) {
	m.t.Helper()
	boot := m.start(scenarios...)
	m.expect(boot, scenarios...)
	boot.Wait()
}
