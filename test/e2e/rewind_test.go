package e2e

import (
	"bytes"
	"fmt"
	"testing"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/test/rig"
)

func TestPromoteAtRollsAGroupBackAndTheOldPrimaryRejoinsCheaply(t *testing.T) {
	t.Parallel()
	const size, ruined = 8 * mib, 256 * kib
	p, good := newFilledPair(t, size)
	p.addVolume("log", mib)
	write(t, p.a, "db/log", 0, noise(1, 64*kib))
	log := read(t, p.a, "db/log")
	mark := p.mark("good")

	p.a.Run("lvextend", "-L", "+1M", "db/data")
	write(t, p.a, "db/data", size-ruined/2, noise(2, ruined))
	p.a.Run("lvremove", "-y", "db/log")
	p.addVolume("ransom", mib)
	bad, last := read(t, p.a, "db/data"), p.mirror().Point

	requireContains(t, p.b.Run("promote", "--force", "--at", "good", "db"), fmt.Sprintf("back to point %d (", mark.Point), fmt.Sprintf("as point %d (", last))
	requireSame(t, "the volume that grew", read(t, p.b, "db/data"), good)
	requireSame(t, "the volume that was removed", read(t, p.b, "db/log"), log)
	if hasVolume(p.b, "ransom") {
		t.Error("a later volume is still there")
	}
	now := append(bytes.Clone(good), make([]byte, mib)...)
	p.b.Run("lvextend", "-L", "+1M", "db/data")
	patch(t, p.b, now, 0, noise(3, blockSize))

	awaitRole(t, p.a, store.Fenced)
	p.a.Run("demote", "db")
	back := &pair{t, p.b, p.a, rig.NewLink(t, p.a.Listen, rig.Shape{})}
	cost := back.cost(func() { p.b.Run("vgchange", "--add-mirror", back.link.Address, "db") })
	requireBetween(t, "rejoining", cost, ruined/2, 2*ruined)
	back.requireMirrored(now)
	requireRestores(t, p.a, "db/log", log)
	p.b.Run("verify", "db")

	// The rewind can itself be undone.
	requireRestores(t, p.b, "db/data", bad, "--at", fmt.Sprint(last))
}

func TestAFormerPrimaryKeepsTheHistoryOfAnAdoptedVolumeThatIsReleased(t *testing.T) {
	t.Parallel()
	p, image := newPair(t, mib), noise(1, 100_000)
	adopted := newFile(t, image)
	p.a.Run("lvcreate", "-n", "own", "--adopt", adopted, "db")
	p.settle()
	p.a.Run("switchover", "--to", p.link.Address, "db")
	awaitState(t, p.b, report.Streaming, "")
	p.b.Run("mark", "good", "db")
	write(t, p.b, "db/own", 99_000, noise(2, 1000))
	p.b.Run("lvremove", "-y", "db/own")
	p.b.Wait("db")
	flushBacklog(p.a)
	writeAt(t, adopted, 0, noise(3, 100_000)) // its owner has it back

	requireRestores(t, p.a, "db/own", image, "--at", "good")
	p.a.Run("promote", "--force", "--at", "good", "db")
	requireSame(t, "the volume", read(t, p.a, "db/own"), image)
	requireSame(t, "the released file", readAt(t, adopted, 0, 100_000), noise(3, 100_000))
}
