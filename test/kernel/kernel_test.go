package kernel

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/testtool"
	"rmirror/test/guest"
)

// disks are what scenarios/lib.sh expects.
var disks = []guest.Disk{
	{Bytes: 8 << 30},
	{Bytes: 32 << 20, Sector: 4096, KeepsDiscarded: true},
	{Bytes: 32 << 20, Sector: 4096, KeepsDiscarded: true},
}

func TestDevicesFromAttachToPowerCut(t *testing.T) {
	testtool.Need(t, "fstrim", "blkdiscard", "nbdinfo", "setpriv")
	m := newMachine(t, guest.Config{Disks: disks})
	// The first needs the modules unloaded.
	boot := m.start("bad-input", "ext4", "killed-daemon", "adopt", "unopened-group", "before-power-cut")
	m.expect(boot, "bad-input", "ext4", "killed-daemon", "adopt", "unopened-group")

	const format = "flushed %d;"
	writes := 20
	boot.Await(fmt.Sprintf(format, writes))
	console := boot.CutPower()
	for strings.Contains(console, fmt.Sprintf(format, writes+1)) {
		writes++
	}
	if err := os.WriteFile(filepath.Join(m.Shared, "flushed"), fmt.Append(nil, writes), 0o600); err != nil {
		t.Fatal(err)
	}
	m.run("after-power-cut")
}

func TestXFS(t *testing.T) {
	needLong(t)
	testtool.Need(t, "mkfs.xfs", "xfs_repair", "fstrim")
	newMachine(t, guest.Config{Disks: disks}).run("xfs")
}

func TestPostgreSQLRecoversOnThePromotedMirror(t *testing.T) {
	needLong(t)
	testtool.Need(t, "pg_config", "setpriv")
	newMachine(t, guest.Config{Disks: disks}).run("postgres")
}

func TestBufferedWritesOfFourTimesTheMemoryFinish(t *testing.T) {
	needLong(t)
	testtool.Need(t, "fio")
	newMachine(t, guest.Config{MemoryMiB: 256, Disks: disks}).run("short-memory")
}

func TestDevicesOfFencedAndSlowGroups(t *testing.T) {
	needLong(t)
	testtool.Need(t, "fio")
	newMachine(t, guest.Config{Disks: disks}).run("fenced", "rate-limits")
}

func TestGrowthAndAdoptionWithUdev(t *testing.T) {
	needLong(t)
	testtool.Need(t, "udevadm", "blkdiscard", "nbdinfo", "setpriv")
	newMachine(t, guest.Config{Disks: disks}).run("bad-input", "udev", "killed-growth", "adopt")
}

func TestTheManualsRecipes(t *testing.T) {
	needLong(t)
	testtool.Need(t, "tgtd", "tgtadm", "qemu-img", "qemu-io", "setpriv")
	newMachine(t, guest.Config{Disks: disks}).run("qemu", "iscsi")
}

func needLong(t *testing.T) {
	t.Helper()
	if os.Getenv("RMIRROR_TEST_LONG") != "1" {
		t.Skip("runs only with RMIRROR_TEST_LONG=1")
	}
}
