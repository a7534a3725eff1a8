// Package testtool finds the outside programs that tests drive.
package testtool

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Debian leaves /usr/sbin and /sbin out of a user's PATH. They are added before
// any test starts, so that tests and their children can run tools by name.
func init() {
	dirs := filepath.SplitList(os.Getenv("PATH"))
	for _, dir := range []string{"/usr/sbin", "/sbin"} {
		if !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	os.Setenv("PATH", strings.Join(dirs, string(filepath.ListSeparator)))
}

// Required reports whether the environment promises every tool, with
// RMIRROR_TEST_TOOLS=required.
func Required() bool { return os.Getenv("RMIRROR_TEST_TOOLS") == "required" }

// Need skips the test if a program is missing, or fails it if tools are Required.
func Need(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err == nil {
			continue
		}
		if Required() {
			t.Fatalf("%s is not installed, and RMIRROR_TEST_TOOLS=required", name)
		}
		t.Skipf("%s is not installed", name)
	}
}
