package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

func TestOneDaemonMirrorsManyPrimariesAndGroups(t *testing.T) {
	t.Parallel()
	key := rig.NewKey(t)
	backup := rig.StartSite(t, key, "--threads", "3")
	var finish []func()
	for site := range 3 {
		primary := rig.StartSite(t, key, "--threads", fmt.Sprint(site+1))
		for i := range 2 {
			group := fmt.Sprintf("site%d-group%d", site, i)
			primary.Run("vgcreate", "--mirror", backup.Listen, group)
			createVolume(primary, group, "data", mib)
			l := newLedger(t, mib, group+"/data")
			l.seed ^= uint64(len(finish)) // apart even when the seed is given
			stop := l.start(primary, 20*time.Millisecond)
			l.awaitWrites(5)
			finish = append(finish, func() {
				check(t, stop())
				primary.Wait(group)
				l.requireAllOn(backup)
			})
		}
	}
	for _, next := range finish {
		next()
	}
}

func TestAGroupFeedsSeveralMirrorsEachAtItsOwnPace(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	c := rig.StartSite(t, p.a.Key)
	p.a.Run("vgchange", "--add-mirror", c.Listen, "db")
	p.cut()
	patch(t, p.a, image, 0, noise(1, 64*kib))
	requireFailure(t, p.a.Try("wait", "--timeout", "1s", "db"), exitFailed, "timed out")

	p.a.Run("vgchange", "--remove-mirror", p.link.Address, "db")
	p.a.Wait("db")
	requireRestores(t, c, "db/data", image)
	requireRestores(t, p.b, "db/data", noise(0, mib)) // a mirror that is removed keeps its copy

	p.mend()
	p.a.Run("vgchange", "--add-mirror", p.link.Address, "db")
	p.requireMirrored(image)
}

func TestUnrelatedGroupsWithOneNameNeverOverwriteEachOther(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	other := rig.StartSite(t, p.a.Key)
	other.Run("vgcreate", "--mirror", p.b.Listen, "db")
	createVolume(other, "db", "data", mib)
	write(t, other, "db/data", 0, noise(1, mib))
	awaitState(t, other, report.Failed, "unrelated group named db")
	patch(t, p.a, image, 0, noise(2, blockSize))
	p.requireMirrored(image)

	// A group that is made anew on the same site is unrelated too.
	p.a.Run("vgremove", "-y", "db")
	p.a.Run("vgcreate", "--mirror", p.link.Address, "db")
	p.awaitState(report.Failed, "unrelated group named db")
	requireRestores(t, p.b, "db/data", image)
}

func TestPathKeepsAGroupInAnotherFolder(t *testing.T) {
	t.Parallel()
	elsewhere := t.TempDir()
	neighbour := filepath.Join(elsewhere, "neighbour")
	check(t, os.WriteFile(neighbour, []byte("mine"), 0o600))
	p, image := newFilledPair(t, 4*mib, "--path", elsewhere)
	p.a.Kill()
	requireRestores(t, p.a, "db/data", image)
	requireBetween(t, "the state folder", diskUse(p.a.Dir), 0, mib)

	// As when its disk is not mounted yet.
	folder := filepath.Join(elsewhere, "db")
	check(t, os.Rename(folder, folder+".away"))
	p.a.Start()
	awaitProblem(t, p.a, folder)
	check(t, os.Rename(folder+".away", folder))
	awaitRole(t, p.a, "primary")
	requireServes(t, p.a, image)

	p.a.Run("vgremove", "-y", "db")
	if left := must(filepath.Glob(filepath.Join(elsewhere, "*"))); !slices.Equal(left, []string{neighbour}) {
		t.Errorf("vgremove left %v", left)
	}
}

func TestGrowingAndRemovingAVolumeReachTheMirror(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string][]string{"in the stream": nil, "in a catch-up": {"--spool-size", "0"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, image := newFilledPair(t, mib, settings...)
			p.addVolume("scratch", mib)
			write(t, p.a, "db/scratch", 0, noise(1, mib))
			p.settle()
			p.cut()

			open := p.a.Dial("db/data")
			requireContains(t, p.a.Run("lvextend", "-L", "+1M", "db/data"), "2 MiB")
			requireContains(t, p.a.Run("lvextend", "db/data", "-L", "2.5m"), "2.5 MiB")
			check(t, open.Flush())
			image = append(image, make([]byte, 3*mib/2)...)
			patch(t, p.a, image, 2*mib, noise(2, 100_000))
			requireFailure(t, p.a.Try("lvremove", "-y", "db/data"), exitFailed, "in use")
			p.a.Run("lvremove", "-y", "db/scratch")
			open.Close()
			flushBacklog(p.a)
			p.mend()

			p.requireMirrored(image)
			requireFailure(t, p.b.Try("restore", "-o", filepath.Join(t.TempDir(), "out"), "db/scratch"), exitFailed, "no volume")
			p.b.Stop()
			p.b.Flags = []string{"--history", "0"} // or it keeps the removed volume
			p.b.Start()
			for _, s := range []*rig.Site{p.a, p.b} {
				s.Stop()
				if files := imageFiles(s); len(files) != 1 {
					t.Errorf("one volume is left, in the files %v", files)
				}
				s.Start()
			}
			p.addVolume("scratch", mib)
			requireRestores(t, p.b, "db/scratch", make([]byte, mib))
		})
	}
}
