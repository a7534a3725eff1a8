package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

func TestAdoptedFilesAreMirroredInPlaceAndNeverErased(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		size   int64
		remove []string
	}{
		"whole blocks, lvremove": {mib, []string{"lvremove", "-y", "db/data"}},
		"odd size, lvremove":     {mib + 1234, []string{"lvremove", "-y", "db/data"}},
		"odd size, vgremove":     {77_777, []string{"vgremove", "-y", "db"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, image := newBarePair(t), noise(1, c.size)
			path := newFile(t, image)
			p.a.Run("vgcreate", "--mirror", p.link.Address, "db")
			p.a.Run("lvcreate", "-n", "data", "--adopt", path, "db")
			requireFailure(t, p.a.Try("lvcreate", "-n", "twice", "--adopt", path, "db"), exitFailed, path, "in use")
			requireContains(t, p.a.Run("lvs"), path)
			p.requireMirrored(image)

			patch(t, p.a, image, c.size-5000, noise(2, 5000))
			restart(p.a)
			requireServes(t, p.a, image)
			p.requireMirrored(image)

			patch(t, p.a, image, 100, noise(3, 5000))
			p.a.Run(c.remove...)
			requireSame(t, "the released file", must(os.ReadFile(path)), image)
			restart(p.a)
			p.a.Run("status")
			requireSame(t, "the released file, after a restart", must(os.ReadFile(path)), image)
		})
	}
}

func TestAMirrorJoinsAGroupInUse(t *testing.T) {
	t.Parallel()
	p, l := newBarePair(t), newLedger(t, 4*mib, "db/data", "db/log")
	p.a.Run("vgcreate", "db")
	createVolume(p.a, "db", "data", l.size)
	createVolume(p.a, "db", "log", l.size)
	l.dense = true
	l.writeBytes(p.a, 4*mib)
	stop := l.start(p.a, 5*time.Millisecond)

	p.link.Allow(2 * mib)
	p.a.Run("vgchange", "--add-mirror", p.link.Address, "db")
	p.awaitCaughtUp(1)
	requireContains(t, p.b.Run("status"), "no point yet")
	requireFailure(t, p.b.Try("restore", "-o", filepath.Join(t.TempDir(), "out"), "db/data"), exitFailed, "first copy")
	requireFailure(t, p.b.Try("promote", "--force", "db"), exitFailed, "first copy")

	p.link.Allow(rig.Unlimited)
	p.awaitState(report.Streaming, "")
	l.awaitWrites(10)
	check(t, stop())
	p.a.Wait("db")
	l.requireAllOn(p.b)
}

func TestHolesAndZeroesAreNeitherSentNorStored(t *testing.T) {
	t.Parallel()
	const size, data = 32 * mib, 256 * kib
	p, image := newBarePair(t), make([]byte, size)
	copy(image[20*mib:], noise(1, data))
	path := newFile(t, image[:4*mib]) // zeroes that take space, and then a hole
	check(t, os.Truncate(path, size))
	writeAt(t, path, 20*mib, noise(1, data))

	p.a.Run("vgcreate", "--mirror", p.link.Address, "--compress", "none", "--delta", "off", "db")
	sent := p.cost(func() { p.a.Run("lvcreate", "-n", "data", "--adopt", path, "db") })
	requireBetween(t, "the first copy of 256 KiB in 32 MiB", sent, data, data+64*kib)
	sent = p.cost(func() { patch(t, p.a, image, 8*mib, make([]byte, 4*mib)) })
	requireBetween(t, "4 MiB of written zeroes", sent, 1, 16*kib)
	p.requireMirrored(image)
	p.b.Stop()
	requireBetween(t, "the mirror's image", diskUse(imageFiles(p.b)[0]), data, 2*data)
}

func TestDiscardsFreeSpaceOnBothSites(t *testing.T) {
	t.Parallel()
	testtool.Need(t, "qemu-io")
	p, image := newFilledPair(t, 8*mib)
	sent := p.cost(func() {
		runTool(t, "qemu-io", "-f", "raw", "--discard=unmap", "-c", "discard 1M 7M", p.a.URI("db/data"))
	})
	requireBetween(t, "a discard of 7 MiB", sent, 1, 4*kib)
	clear(image[mib:])
	p.requireMirrored(image)
	for _, s := range []*rig.Site{p.a, p.b} {
		s.Stop()
		requireBetween(t, "the image", diskUse(imageFiles(s)[0]), mib, 2*mib)
	}
}

func TestASeededMirrorReceivesOnlyWhatDiffers(t *testing.T) {
	t.Parallel()
	const size = 16 * mib
	p, image := newBarePair(t), noise(1, size)
	p.a.Run("vgcreate", "db")
	createVolume(p.a, "db", "data", size)
	write(t, p.a, "db/data", 0, image)
	shipped, _ := restoreFile(t, p.a, "db/data")
	patch(t, p.a, image, 3*mib, noise(2, 64*kib))
	patch(t, p.a, image, 9*mib, make([]byte, 64*kib))

	p.b.Run("seed", "--from", shipped, "db/data")
	sent := p.cost(func() { p.a.Run("vgchange", "--add-mirror", p.link.Address, "db") })
	requireBetween(t, "a seed of 16 MiB that lacks 64 KiB", sent, 64*kib, 256*kib)
	p.requireMirrored(image)
	requireSame(t, "the shipped disk", must(os.ReadFile(shipped)), noise(1, size))
	requireFailure(t, p.b.Try("seed", "--from", shipped, "db/data"), exitFailed, "already")
}

func TestAWrongSeedStillGivesTheRightCopy(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int64{"shorter": mib / 3, "longer": 3 * mib} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, image := newBarePair(t), make([]byte, mib)
			p.b.Run("seed", "--from", newFile(t, noise(1, size)), "db/data")
			p.a.Run("vgcreate", "db")
			createVolume(p.a, "db", "data", mib)
			patch(t, p.a, image, 500*kib, noise(2, 64*kib))
			p.a.Run("vgchange", "--add-mirror", p.link.Address, "db")
			p.requireMirrored(image)
			p.a.Run("lvextend", "-L", "2M", "db/data")
			p.requireMirrored(slices.Concat(image, make([]byte, mib)))
		})
	}
}

func TestATenTebibyteVolumeCostsOnlyItsData(t *testing.T) {
	t.Parallel()
	const size, piece = 10 << 40, 64 * kib
	offsets := []int64{0, 1<<32 - piece/2, 5 << 40, size - piece}
	start := time.Now()
	p := newPair(t, size)
	for i, offset := range offsets {
		write(t, p.a, "db/data", offset, noise(uint64(i), piece))
	}
	p.settle()
	restart(p.a)
	restart(p.b)
	p.settle()
	requireContains(t, p.a.Run("verify", "db"), "identical")
	requireBetween(t, "mirroring and verifying 10 TiB", p.link.Bytes(), 4*piece, mib)

	late := rig.StartSite(t, p.a.Key)
	p.a.Run("vgchange", "--add-mirror", late.Listen, "db")
	p.a.Wait("db")
	for _, s := range []*rig.Site{p.b, late} {
		restored, _ := restoreFile(t, s, "db/data")
		for i, offset := range offsets {
			requireSame(t, "a piece", readAt(t, restored, offset, piece), noise(uint64(i), piece))
		}
		if gap := readAt(t, restored, 7<<40, piece); must(os.Stat(restored)).Size() != size || !bytes.Equal(gap, make([]byte, piece)) {
			t.Error("the restored image has the wrong size, or data in a hole")
		}
		requireBetween(t, "the restored image's disk", diskUse(restored), 4*piece, mib)
		requireBetween(t, "the mirror's disk", diskUse(s.Dir), 4*piece, 32*mib)
	}
	t.Logf("all of it took %v, and the primary %d MiB of memory", time.Since(start), p.a.PeakMemory()/mib)
}
