package attach

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/nbd"
)

// The tests in this file stop short of the kernel.

func openEmpty(t *testing.T, dir string) (*Manager, error) {
	log := slog.New(slog.DiscardHandler)
	catalog := &fileCatalog{dir: dir, open: map[string]*fileExport{}}
	server := nbd.NewServer(catalog, log)
	t.Cleanup(server.Close)
	return Open(dir, server, catalog, log)
}

func TestASiteWithoutAttachmentsIsLeftUntouched(t *testing.T) {
	dir := t.TempDir()
	m, err := openEmpty(t, dir)
	must(t, err)
	must(t, m.Grow("vg", "lv"))
	must(t, m.Detach("vg", "lv"))
	for volume, because := range map[string]string{
		"missing":                     "no such file",
		"../lv":                       "may hold only",
		"a" + strings.Repeat("-", 62): "use shorter names",
	} {
		_, err := m.Attach("vg", volume)
		mentions(t, fmt.Sprint(err), because)
		equal(t, "the path", m.Path("vg", volume), "")
	}
	m.Close()
	_, err = m.Attach("vg", "lv")
	equal(t, "attaching after Close", err, errClosed)

	files, err := os.ReadDir(dir)
	must(t, err)
	equal(t, "files in the folder", len(files), 0)
}

func TestADamagedRosterFailsOpen(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, rosterFile), []byte("this is not a state file"), 0o600))
	if _, err := openEmpty(t, dir); !errors.Is(err, disk.ErrDamaged) {
		t.Fatalf("got %v", err)
	}
}

func TestAFullRosterRefusesOnlyNewVolumes(t *testing.T) {
	r, err := loadRoster(t.TempDir())
	must(t, err)
	for i := range maxAttachments {
		r.entries = append(r.entries, entry{volumeName: volumeName{"vg", fmt.Sprint(i)}})
	}
	mentions(t, fmt.Sprint(r.put(entry{volumeName: volumeName{"vg", "new"}})), "no device is free")
	must(t, r.put(entry{volumeName: volumeName{"vg", "0"}, Leaving: true}))
}

// applyFunc is an export that can only apply.
type applyFunc struct {
	nbd.Export
	apply func()
}

func (f applyFunc) Apply(changes []block.Change) (int, error) {
	f.apply()
	return len(changes), nil
}

func TestASocketWritesOnlyInItsTurnAndNeverOnceHungUp(t *testing.T) {
	var turn sync.Mutex
	applied, hungUp := 0, false
	f := fence{
		Export: applyFunc{apply: func() {
			equal(t, "the turn is free during a write", turn.TryLock(), false)
			applied++
		}},
		turn: &turn,
		hungUp: func() bool {
			equal(t, "the turn is free during the check", turn.TryLock(), false)
			return hungUp
		},
	}
	_, err := f.Apply(make([]block.Change, 1))
	must(t, err)
	hungUp = true
	_, err = f.Apply(make([]block.Change, 1))
	equal(t, "the error once hung up", err, nbd.ErrGone)
	equal(t, "writes applied", applied, 1)
}

// pacedFunc is an export that allows one change after each wait.
type pacedFunc struct {
	applyFunc
	wait func()
}

func (f pacedFunc) Ready([]block.Change) (int, error) {
	f.wait()
	return 1, nil
}

func TestAPacedSocketAppliesOnlyWhatItCanAnswer(t *testing.T) {
	applied, waits := 0, 0
	f := fence{
		Export: pacedFunc{applyFunc{apply: func() { applied++ }}, func() { waits++ }},
		turn:   new(sync.Mutex),
		hungUp: func() bool { return waits == 2 },
	}
	done, err := f.Apply(make([]block.Change, 3))
	must(t, err)
	equal(t, "changes done", done, 1)
	_, err = f.Apply(make([]block.Change, 2))
	equal(t, "the error after a wait that outlasted the socket", err, nbd.ErrGone)
	equal(t, "writes applied", applied, 1)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func mentions(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Fatalf("%q is missing from %q", want, text)
	}
}
