package image

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func beginOutput(t *testing.T, path string, overwrite bool) *Output {
	t.Helper()
	o, err := NewOutput(path, overwrite)
	if err != nil {
		t.Fatal(err)
	}
	if err := o.Write(8, 2, []byte("new")); err != nil {
		t.Fatal(err)
	}
	return o
}

func requireOnlyFile(t *testing.T, path, want string) {
	t.Helper()
	got, err := os.ReadFile(path)
	files, _ := os.ReadDir(filepath.Dir(path))
	if string(got) != want || len(files) != 1 {
		t.Fatalf("the file holds %q, not %q, among %v: %v", got, want, files, err)
	}
}

func TestAnOutputReplacesAFileOnlyOnceItIsWhole(t *testing.T) {
	path, alias := filepath.Join(t.TempDir(), "out"), filepath.Join(t.TempDir(), "alias")
	if err := errors.Join(os.WriteFile(path, []byte("the old content"), 0o600), os.Symlink(path, alias)); err != nil {
		t.Fatal(err)
	}
	beginOutput(t, alias, true).Discard()
	requireOnlyFile(t, path, "the old content")

	o := beginOutput(t, alias, true)
	if err := o.Finish(8); err != nil {
		t.Fatal(err)
	}
	o.Discard()
	requireOnlyFile(t, path, "\x00\x00new\x00\x00\x00")
}

func TestAnOutputSparesAFileThatAppearsMeanwhile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	o := beginOutput(t, path, false)
	if err := os.WriteFile(path, []byte("theirs"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := o.Finish(8); err == nil || !strings.Contains(err.Error(), "exists already") {
		t.Errorf("got %v", err)
	}
	o.Discard()
	requireOnlyFile(t, path, "theirs")
}
