package e2e

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/test/rig"
)

func TestSwitchoverUnderLoadLosesNothingAndRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	p, l := newPair(t, mib, "--rpo", "5m", "--max-interval", "50ms"), newLedger(t, mib, "db/data", "db/log")
	p.addVolume("log", mib)
	from, to := p.a, p.b
	for range 4 {
		stop := l.start(from, 200*time.Microsecond)
		l.awaitWrites(50)
		from.Run("switchover", "--to", firstMirror(from).Address, "db")
		_ = stop() // its client is cut off
		if was, now := from.Group("db").Role, to.Group("db").Role; was != store.Mirror || now != store.Primary {
			t.Fatalf("after a switchover the old primary is %s, and the new one %s", was, now)
		}
		from.Run("status", "--check")
		to.Run("status", "--check")
		l.resume(to)
		from, to = to, from
	}
	from.Wait("db")
	l.requireAllOn(to)
	if log := p.a.Log() + p.b.Log(); strings.Contains(log, "level=ERROR") || strings.Contains(log, "diverged") || strings.Contains(log, "mirror failed") {
		t.Error("a log has a false alarm")
	}
}

func TestSwitchoverToAMirrorThatIsAwayChangesNothing(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	p.cut()
	requireFailure(t, p.a.Try("switchover", "--to", p.link.Address, "db"), exitFailed, "disconnected")
	requireFailure(t, p.a.Try("demote", "db"), exitFailed, "demote --force")
	patch(t, p.a, image, 0, noise(1, blockSize))
	p.mend()
	p.requireMirrored(image)
}

func TestOtherMirrorsFollowASwitchover(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	c := rig.StartSite(t, p.a.Key)
	p.a.Run("vgchange", "--add-mirror", c.Listen, "db")
	p.a.Wait("db")
	p.a.Run("switchover", "--to", p.link.Address, "db")
	patch(t, p.b, image, 0, noise(1, blockSize))
	p.b.Wait("db")
	requireRestores(t, p.a, "db/data", image)
	requireRestores(t, c, "db/data", image)
}

func TestDemoteAndThenPromoteNeedNoForce(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	patch(t, p.a, image, 0, noise(1, blockSize))
	p.a.Run("demote", "db")
	p.b.Run("promote", "db")
	patch(t, p.b, image, blockSize, noise(2, blockSize))
	p.b.Wait("db")
	requireRestores(t, p.a, "db/data", image)
}

func TestPromoteNeedsForceWhenThePrimaryIsGone(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	p.a.Kill()
	requireFailure(t, p.b.Try("promote", "db"), exitFailed, "promote --force")
	if err := tryWrite(p.b, "db/data", 0, noise(1, blockSize)); err == nil {
		t.Fatal("a mirror took a write")
	}
	p.b.Run("promote", "--force", "db")
	patch(t, p.b, image, 0, noise(2, blockSize))
	restart(p.b)
	requireServes(t, p.b, image)
}

func TestAnOldPrimaryIsFencedAndRejoinsWithoutForceIfItLostNothing(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	open := p.a.Dial("db/data")
	p.b.Run("promote", "--force", "db")
	awaitRole(t, p.a, store.Fenced)
	if _, err := open.WriteAt(noise(1, blockSize), 0); err == nil {
		t.Fatal("a fenced site took a write from an open connection")
	}
	p.link.Set(rig.Shape{Down: true})
	restart(p.a)
	if err := tryWrite(p.a, "db/data", 0, noise(1, blockSize)); err == nil || !strings.Contains(err.Error(), "fenced") {
		t.Fatalf("after a restart, a write to a fenced site gives: %v", err)
	}
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "promoted", "demote")

	patch(t, p.b, image, 0, noise(2, blockSize))
	p.a.Run("demote", "db")
	p.b.Run("vgchange", "--add-mirror", p.a.Listen, "db")
	p.b.Wait("db")
	requireRestores(t, p.a, "db/data", image)
}

// split makes both sites primaries, each with a block of its own, and returns their images.
func (p *pair) split(image []byte) (onA, onB []byte) {
	p.t.Helper()
	onA, onB = slices.Clone(image), slices.Clone(image)
	p.cut()
	p.b.Run("promote", "--force", "db")
	patch(p.t, p.a, onA, 3*blockSize, noise(101, blockSize))
	patch(p.t, p.b, onB, int64(len(image))-5*blockSize, noise(102, blockSize))
	return onA, onB
}

func TestSplitBrainOverwritesNothingUntilDemoteForce(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	onA, onB := p.split(image)
	p.b.Run("vgchange", "--add-mirror", p.a.Listen, "db")
	awaitRole(t, p.a, store.Fenced)
	awaitState(t, p.b, report.Diverged, "demote --force")
	requireFailure(t, p.b.Try("status", "--check"), exitProblem, "demote --force")
	requireFailure(t, p.a.Try("demote", "db"), exitFailed, "demote --force")
	requireRestores(t, p.a, "db/data", onA)
	requireServes(t, p.b, onB)

	requireContains(t, p.a.Run("demote", "--force", "db"), "restore --at diverged")
	patch(t, p.b, onB, 0, noise(1, 64*kib)) // over the diverged block too
	p.b.Wait("db")
	requireRestores(t, p.a, "db/data", onB)
	requireRestores(t, p.a, "db/data", onA, "--at", "diverged")
	p.a.Kill()
	requireRestores(t, p.a, "db/data", onA, "--at", "diverged")

	p.a.Start()
	p.b.Run("lvremove", "-y", "db/data")
	p.b.Wait("db")
	requireRestores(t, p.a, "db/data", onA, "--at", "diverged")
	p.a.Run("vgchange", "--drop-diverged", "db")
	requireFailure(t, p.a.Try("restore", "--at", "diverged", "-o", filepath.Join(t.TempDir(), "out"), "db/data"), exitFailed, "no diverged point")
}

func TestTheOlderPrimaryCanWinASplitBrain(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	onA, onB := p.split(image)
	p.mend()
	awaitRole(t, p.a, store.Fenced)
	p.b.Run("demote", "--force", "db")
	p.a.Run("promote", "--force", "db")
	p.a.Run("vgchange", "--add-mirror", p.link.Address, "db")
	p.requireMirrored(onA)
	requireRestores(t, p.b, "db/data", onB, "--at", "diverged")
}

func TestFailbackSendsOnlyWhatDiffers(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, 64*mib, "--delta", "off", "--compress", "none")
	_, onB := p.split(image)
	p.a.Run("demote", "--force", "db")
	back := &pair{t, p.b, p.a, rig.NewLink(t, p.a.Listen, rig.Shape{})}
	sent := back.cost(func() { p.b.Run("vgchange", "--add-mirror", back.link.Address, "db") })
	requireBetween(t, "failing back 64 MiB that differ in two blocks", sent, 2*blockSize, 2*mib)
	p.b.Run("switchover", "--to", back.link.Address, "db")
	requireServes(t, p.a, onB)
}
