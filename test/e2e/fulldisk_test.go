package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"rmirror/internal/report"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

// smallDisk is a filesystem of a site's own, which a test can fill.
type smallDisk struct {
	t       *testing.T
	ballast string
}

// mountSmallDisk puts a site that is not started on a tmpfs. The right to mount
// counts as a tool.
func mountSmallDisk(t *testing.T, s *rig.Site) smallDisk {
	t.Helper()
	check(t, os.Mkdir(s.Dir, 0o700))
	if err := unix.Mount("tmpfs", s.Dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=700", 64*mib)); err != nil {
		if testtool.Required() {
			t.Fatalf("mounting a tmpfs needs root, and RMIRROR_TEST_TOOLS=required: %v", err)
		}
		t.Skipf("mounting a tmpfs needs root: %v", err)
	}
	t.Cleanup(func() { check(t, unix.Unmount(s.Dir, unix.MNT_DETACH)) })
	return smallDisk{t, filepath.Join(s.Dir, "ballast")}
}

// fill takes all the space that is free.
func (d smallDisk) fill() {
	d.t.Helper()
	file := must(os.OpenFile(d.ballast, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer file.Close()
	var err error
	for piece := make([]byte, mib); err == nil; {
		_, err = file.Write(piece)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatal(err)
	}
}

func (d smallDisk) makeRoom() { check(d.t, os.Remove(d.ballast)) }

// writeUntilFull goes on with the series until a write is refused for lack of space.
func (l *ledger) writeUntilFull(s *rig.Site) {
	l.t.Helper()
	end := l.bytes.Load() + 512*mib // more than a journal holds
	if err := l.write(s, func() bool { return l.bytes.Load() < end }); !errors.Is(err, syscall.ENOSPC) {
		l.t.Fatalf("writes to a full disk ended with: %v", err)
	}
}

// writeOnceThereIsRoom waits until the group takes writes again, and goes on with the series.
func (l *ledger) writeOnceThereIsRoom(s *rig.Site) {
	l.t.Helper()
	end := l.bytes.Load() + mib
	rig.Eventually(l.t, func() error { return l.write(s, func() bool { return l.bytes.Load() < end }) })
}

// newFullPrimary returns a pair whose primary has refused a write. It also has the volume db/big.
func newFullPrimary(t *testing.T) (*pair, *ledger, smallDisk) {
	t.Helper()
	a, b := newSites(t)
	disk := mountSmallDisk(t, a)
	p, l := connect(t, a, b).withGroup(8*mib, "--delta", "off", "--compress", "none"), newLedger(t, 8*mib, "db/data")
	p.addVolume("big", 16*mib)
	write(t, a, "db/big", 0, noise(1, 16*mib))
	p.settle()
	flushBacklog(a)
	l.longest, l.dense = 64*kib, true
	l.writeBytes(a, mib)
	disk.fill()
	l.writeUntilFull(a)
	return p, l, disk
}

func TestAFullPrimaryRefusesWritesAndCarriesOnOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	p, l, disk := newFullPrimary(t)
	l.resume(p.a)
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "full")
	requireFailure(t, p.a.Try("vgcreate", "another"), exitFailed, "no space")
	disk.makeRoom()
	l.writeOnceThereIsRoom(p.a)
	p.settle()
	l.requireAllOn(p.b)
	awaitRole(t, p.a, "primary")
}

func TestAFullPrimaryRestartsWithEveryAnsweredWrite(t *testing.T) {
	t.Parallel()
	p, l, disk := newFullPrimary(t)
	for _, end := range []func(){p.a.Kill, p.a.Stop} {
		end()
		disk.fill()
		l.requireAllOn(p.a)
		p.a.Start()
		l.resume(p.a)
	}
	disk.makeRoom()
	l.writeOnceThereIsRoom(p.a)
	p.settle()
	l.requireAllOn(p.b)
}

func TestRemovingAVolumeIsAWayOutOfAFullDisk(t *testing.T) {
	t.Parallel()
	p, l, _ := newFullPrimary(t)
	p.a.Run("lvremove", "-y", "db/big")
	l.writeOnceThereIsRoom(p.a)
	p.settle()
	l.requireAllOn(p.b)
	if hasVolume(p.b, "big") {
		t.Error("the mirror still has the volume")
	}
}

// newFullMirror returns a pair whose mirror has failed for lack of space.
func newFullMirror(t *testing.T) (*pair, *ledger, smallDisk) {
	t.Helper()
	a, b := newSites(t)
	disk := mountSmallDisk(t, b)
	p, l := connect(t, a, b).withGroup(8*mib, "--delta", "off", "--compress", "none"), newLedger(t, 8*mib, "db/data")
	l.longest, l.dense = 64*kib, true
	l.writeBytes(a, mib)
	p.settle()
	disk.fill()
	rig.Eventually(t, func() error {
		l.writeBytes(a, 64*kib)
		m := p.mirror()
		return unless(m.State == report.Failed, "the mirror is %+v", m)
	})
	p.awaitState(report.Failed, "full")
	return p, l, disk
}

func TestAFullMirrorKeepsItsPointSaysWhyAndResumesByItself(t *testing.T) {
	t.Parallel()
	p, l, disk := newFullMirror(t)
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "full")
	requireFailure(t, p.b.Try("status", "--check"), exitProblem, "full")
	acknowledged := p.mirror().Point
	for _, next := range []func(){p.b.Kill, p.b.Start, disk.makeRoom} {
		if _, point := l.restored(p.b); point < acknowledged {
			t.Fatalf("the mirror acknowledged point %d, and restores %d", acknowledged, point)
		}
		next()
	}
	p.settle()
	l.requireAllOn(p.b)
	awaitRole(t, p.b, "mirror")
}

func TestRestoreToAFullDiskLeavesNoFile(t *testing.T) {
	t.Parallel()
	p, _ := newFilledPair(t, mib)
	target := rig.NewSite(t, p.a.Key)
	mountSmallDisk(t, target).fill()
	out := filepath.Join(target.Dir, "out.img")
	requireFailure(t, p.b.Try("restore", "-o", out, "db/data"), exitFailed, out, "no space")
	if left := must(os.ReadDir(target.Dir)); len(left) != 1 {
		t.Errorf("beside the ballast, there are %v", left)
	}
}
