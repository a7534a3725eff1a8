package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/timeline"
	"rmirror/test/rig"
)

// unless returns an error unless a condition holds.
func unless(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must is for calls whose failure would be a mistake in the test, not in rmirror.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func requireContains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// requireBetween checks and logs a number of bytes.
func requireBetween(t *testing.T, what string, bytes, least, most int64) {
	t.Helper()
	if bytes < least || bytes > most {
		t.Fatalf("%s: %d bytes, wanted %d to %d", what, bytes, least, most)
	}
	t.Logf("%s: %d bytes", what, bytes)
}

// requireFailure checks that a command ended with a status, and one line that says all the parts.
func requireFailure(t *testing.T, result rig.Result, status int, parts ...string) {
	t.Helper()
	line, rest, _ := strings.Cut(result.Stderr, "\n")
	if result.Status != status || rest != "" || !strings.HasPrefix(line, "rmirror: ") {
		t.Fatalf("wanted status %d and one line, got %+v", status, result)
	}
	requireContains(t, line, parts...)
}

func compare(got, want []byte) error {
	if bytes.Equal(got, want) {
		return nil
	}
	if len(got) != len(want) {
		return fmt.Errorf("it has %d bytes, not %d", len(got), len(want))
	}
	first := 0
	for got[first] == want[first] {
		first++
	}
	return fmt.Errorf("it differs from byte %d on", first)
}

func requireSame(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if err := compare(got, want); err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// restoreFile runs restore, and returns the file and its point.
func restoreFile(t *testing.T, s *rig.Site, volume string, flags ...string) (string, timeline.Point) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "restored.img")
	result := rig.RunJSON[struct{ Point timeline.Point }](s, append([]string{"restore", "-o", path, volume}, flags...)...)
	return path, result.Point
}

// restore runs restore, and returns the image and its point.
func restore(t *testing.T, s *rig.Site, volume string, flags ...string) ([]byte, timeline.Point) {
	t.Helper()
	path, point := restoreFile(t, s, volume, flags...)
	defer os.Remove(path)
	return must(os.ReadFile(path)), point
}

func requireRestores(t *testing.T, s *rig.Site, volume string, want []byte, flags ...string) {
	t.Helper()
	got, _ := restore(t, s, volume, flags...)
	requireSame(t, "the restored "+volume, got, want)
}

func requireServes(t *testing.T, s *rig.Site, want []byte) {
	t.Helper()
	requireSame(t, "the served db/data", read(t, s, "db/data"), want)
}

// runTool runs an outside program that must succeed, and returns its output.
func runTool(t *testing.T, name string, args ...string) string {
	t.Helper()
	command := exec.Command(name, args...)
	command.Dir = t.TempDir()
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, output)
	}
	return string(output)
}
