package disk_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/disk"
	"rmirror/internal/sim"
)

func TestEveryFlippedByteOfAStateFileIsReported(t *testing.T) {
	file := disk.StateFile[string]{FS: disk.OS{}, Path: filepath.Join(t.TempDir(), "state"), Version: 1}
	if err := file.Save("value"); err != nil {
		t.Fatal(err)
	}
	good, _ := os.ReadFile(file.Path)
	for i := range 20 + len(`"value"`) {
		good[i] ^= 1
		if err := os.WriteFile(file.Path, good, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := file.Load(); !errors.Is(err, disk.ErrDamaged) {
			t.Errorf("byte %d: %v", i, err)
		}
		good[i] ^= 1
	}
}

func TestANewerStateFileIsRefusedByName(t *testing.T) {
	file := disk.StateFile[string]{FS: disk.OS{}, Path: filepath.Join(t.TempDir(), "state"), Version: 2}
	if err := file.Save("value"); err != nil {
		t.Fatal(err)
	}
	file.Version = 1
	if _, err := file.Load(); err == nil || !strings.Contains(err.Error(), "upgrade rmirror") {
		t.Error(err)
	}
}

func TestAStateFileIsSavedOnAFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := sim.NewDisk(1, time.Millisecond)
		file := disk.StateFile[string]{FS: d.Start(), Path: "/state", Version: 1}
		for _, value := range []string{"first", "second", "third, and longer"} {
			if err := file.Save(value); err != nil {
				t.Fatalf("%s: %v", value, err)
			}
			d.SetFull(true)
		}
	})
}

func TestASaveAfterAFailedOneStillLeavesAWholeValue(t *testing.T) {
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			d := sim.NewDisk(seed, time.Millisecond)
			file := disk.StateFile[string]{FS: d.Start(), Path: "/state", Version: 1}
			value := func(letter string) string { return strings.Repeat(letter, 9000) }
			if err := file.Save(value("a")); err != nil {
				t.Fatal(err)
			}
			d.SetTrap(&sim.Trap{On: sim.SyncDir, Spring: func() error { return syscall.EIO }})
			if file.Save(value("b")) == nil {
				t.Fatal("the save did not fail")
			}
			d.SetTrap(&sim.Trap{On: sim.Sync, Path: "spare", Spring: func() error { d.LosePower(); return nil }})
			_ = file.Save(value("c"))
			file.FS = d.Start()
			if _, err := file.Load(); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
		})
	}
}
