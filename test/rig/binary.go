// Package rig runs the built rmirror binary as sites on loopback, for end-to-end
// tests and benchmarks.
package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
	"time"
)

// Patience bounds every wait for a condition. It is long, as only a failure takes it.
const Patience = 2 * time.Minute

var binary string

// Main builds rmirror, runs a package's tests, and exits. The binary has the race
// detector if the tests do. $RMIRROR_TEST_BINARY names one to use instead.
func Main(m *testing.M) { os.Exit(buildAndRun(m)) }

func buildAndRun(m *testing.M) int {
	if binary = os.Getenv("RMIRROR_TEST_BINARY"); binary != "" {
		return m.Run()
	}
	dir, err := os.MkdirTemp("", "rmirror-bin-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "rmirror")
	args := []string{"build", "-o", binary}
	if info, known := debug.ReadBuildInfo(); known && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", append(args, "rmirror/cmd/rmirror")...).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building rmirror: %v\n%s", err, output)
		return 1
	}
	return m.Run()
}

// Binary returns the path of the binary that Main built.
func Binary() string { return binary }

// TempDir returns a folder for one test, whose path is short enough to hold sockets.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "rm-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// Eventually waits until check returns nil.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(Patience); ; time.Sleep(10 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", Patience, err)
		}
	}
}
