package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/testtool"
	"rmirror/internal/timeline"
	"rmirror/test/rig"
)

// mark names the present point, and waits until the mirror has it.
func (p *pair) mark(name string) report.Mark {
	p.t.Helper()
	mark := rig.RunJSON[report.Mark](p.a, "mark", name, "db")
	p.a.Wait("db")
	return mark
}

func historyOf(s *rig.Site, flags ...string) report.History {
	return rig.RunJSON[report.History](s, append([]string{"history", "db"}, flags...)...)
}

func tryRestore(t *testing.T, s *rig.Site, at string) rig.Result {
	return s.Try("restore", "--at", at, "-o", filepath.Join(t.TempDir(), "out"), "db/data")
}

func newPairWithMirrorFlags(t *testing.T, size int64, flags ...string) *pair {
	a, b := newSites(t)
	b.Flags = flags
	return connect(t, a, b).withGroup(size)
}

func TestAnOverwriteIsUndoneByMarkNumberOrTime(t *testing.T) {
	t.Parallel()
	p, good := newFilledPair(t, mib)
	mark, between := p.mark("good"), time.Now()
	write(t, p.a, "db/data", 0, noise(1, mib))
	check(t, p.a.Dial("db/data").Zero(0, 64*kib))
	p.a.Wait("db")

	for _, at := range []string{"good", fmt.Sprint(mark.Point), between.Format(time.RFC3339Nano), between.Format("2006-01-02 15:04:05.000000"), between.Format("15:04:05.000000")} {
		requireRestores(t, p.b, "db/data", good, "--at", at)
	}
	// A time is read, and the point shown, in the zone of the command and not of the daemon.
	command := p.b.Command("restore", "--at", between.In(time.FixedZone("", 9*3600)).Format("15:04:05.000000"), "-o", filepath.Join(t.TempDir(), "out"), "db/data")
	command.Env = append(command.Env, "TZ=Etc/GMT-9")
	if _, err := time.LoadLocation("Etc/GMT-9"); err == nil {
		requireContains(t, string(must(command.CombinedOutput())), fmt.Sprintf("point %d (", mark.Point), " +09)")
	}
	requireContains(t, p.b.Run("status"), "history back to point ")
	requireContains(t, p.b.Run("history", "db"), "good", "WRITTEN", "########")

	p.b.Kill()
	requireRestores(t, p.b, "db/data", good, "--at", "good")
	h := historyOf(p.b)
	var written, discarded int64
	for _, row := range h.Activity {
		written, discarded = written+row.WrittenBytes, discarded+row.DiscardedBytes
	}
	requireBetween(t, "the writes that history lists", written, 2*mib-64*kib, 2*mib)
	if len(h.Marks) != 1 || h.Marks[0].Point != mark.Point || discarded != 64*kib {
		t.Errorf("the history is %+v", h)
	}
}

func TestWithoutCoalescingEveryWriteCanBeUndone(t *testing.T) {
	t.Parallel()
	p := newPair(t, mib, "--coalesce=false")
	first, client := p.mirror().Point, p.a.Dial("db/data")
	for version := range uint64(5) {
		must(client.WriteAt(noise(version, 100), 7))
	}
	p.a.Wait("db")
	for version := range uint64(5) {
		image, _ := restore(t, p.b, "db/data", "--at", fmt.Sprint(first+1+timeline.Point(version)))
		requireSame(t, "a version", image[7:107], noise(version, 100))
	}
}

func TestNothingThatThePrimaryDoesShortensTheHistory(t *testing.T) {
	t.Parallel()
	p, good := newFilledPair(t, mib)
	p.mark("good")
	p.a.Run("lvextend", "-L", "+1M", "db/data")
	write(t, p.a, "db/data", mib/2, noise(1, mib))
	p.a.Run("switchover", "--to", p.link.Address, "db")
	write(t, p.b, "db/data", 0, noise(2, mib))
	p.b.Run("switchover", "--to", firstMirror(p.b).Address, "db")
	p.a.Run("lvremove", "-y", "db/data")
	createVolume(p.a, "db", "data", 3*mib)
	p.a.Wait("db")
	p.a.Run("vgremove", "-y", "db")
	flushBacklog(p.b)
	requireRestores(t, p.b, "db/data", good, "--at", "good")
}

func TestTheOldestHistoryGoesAtEitherLimitButNotFromUnderASnapshot(t *testing.T) {
	t.Parallel()
	for _, flags := range [][]string{{"--history-size", "1M"}, {"--history", "2s"}} {
		p := newPairWithMirrorFlags(t, mib/4, flags...)
		write(t, p.a, "db/data", 0, noise(0, mib/4))
		first := p.mark("first").Point
		p.b.Run("lvcreate", "-s", "-n", "drill", "--at", "first", "db/data")
		for version := range uint64(8) {
			write(t, p.a, "db/data", 0, noise(1+version, mib/4))
			p.a.Wait("db")
		}
		rig.Eventually(t, func() error {
			w := p.b.Group("db").History
			return unless(w.Oldest.Point > first && w.Bytes <= w.LimitBytes, "with %v, the history is %+v", flags, w)
		})
		requireFailure(t, tryRestore(t, p.b, fmt.Sprint(first)), exitFailed, "the oldest is point ")
		requireSame(t, "the snapshot", read(t, p.b, "db/drill"), noise(0, mib/4))
	}
}

func TestACatchUpShowsAsAGap(t *testing.T) {
	t.Parallel()
	p, good := newFilledPair(t, mib, "--spool-size", "0")
	before := p.mark("good").Point
	p.cut()
	for version := range uint64(3) {
		write(t, p.a, "db/data", 0, noise(1+version, mib))
		requireContains(t, p.a.Run("mark", "missed", "db"), "is disconnected")
	}
	flushBacklog(p.a)
	p.mend()
	p.settle()
	if h := historyOf(p.b); len(h.Gaps) == 0 || h.Gaps[len(h.Gaps)-1].After.Point != before {
		t.Fatalf("the history is %+v", h)
	}
	requireContains(t, p.b.Run("history", "db"), "gap: ")
	requireFailure(t, tryRestore(t, p.b, fmt.Sprint(before+1)), exitFailed, "gap", fmt.Sprintf("the nearest are point %d ", before))
	requireRestores(t, p.b, "db/data", good, "--at", "good")
}

func TestADrillRunsBesideMirroringAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	testtool.Need(t, "nbdcopy")
	p, good := newFilledPair(t, mib)
	p.addVolume("log", 64*mib)
	write(t, p.a, "db/log", 32*mib, noise(1, blockSize))
	p.mark("good")
	now := bytes.Clone(good)
	patch(t, p.a, now, 0, noise(2, mib/2))
	check(t, p.a.Dial("db/log").Zero(0, 64*mib))
	p.a.Wait("db")

	requireContains(t, p.b.Run("lvcreate", "-s", "-n", "drill", "--at", "good", "db/data", "db/log"), "db/drill-data", "db/drill-log", "point ", "nbd+unix:")
	drill := bytes.Clone(good)
	copy(drill[1000:], noise(3, 10_000))
	write(t, p.b, "db/drill-data", 1000, noise(3, 10_000))
	patch(t, p.a, now, mib/4, noise(4, mib/2))
	p.requireMirrored(now)
	requireSame(t, "the snapshot", read(t, p.b, "db/drill-data"), drill)
	requireRestores(t, p.b, "db/data", good, "--at", "good")

	copied := filepath.Join(t.TempDir(), "log")
	runTool(t, "nbdcopy", p.b.Group("db").Snapshots[1].URI, copied)
	requireSame(t, "the other snapshot", readAt(t, copied, 32*mib, blockSize), noise(1, blockSize))
	restored, _ := restoreFile(t, p.b, "db/log", "--at", "good")
	requireBetween(t, "the disk that a restore takes", diskUse(restored), blockSize, 64*kib)
	requireContains(t, p.b.Run("lvs"), "drill-log", "log@")

	client := p.b.Dial("db/drill-data")
	requireFailure(t, p.b.Try("lvremove", "-y", "db/drill-data"), exitFailed, "in use")
	client.Close()
	requireContains(t, p.b.Run("lvremove", "-y", "db/drill-data"), "snapshot")
	write(t, p.b, "db/drill-log", 0, noise(5, blockSize))
	restart(p.b)
	if left := p.b.Group("db").Snapshots; len(left) > 0 || len(must(os.ReadDir(filepath.Join(p.b.Dir, "groups", "db", "snapshots")))) > 0 {
		t.Errorf("after a restart there are the snapshots %+v, or their files", left)
	}
	p.a.Run("verify", "db")
}

func TestDamagedHistoryIsReportedAndNewerPointsRestore(t *testing.T) {
	t.Parallel()
	p, _ := newFilledPair(t, mib)
	p.mark("older")
	write(t, p.a, "db/data", 0, noise(1, mib))
	p.mark("newer")
	write(t, p.a, "db/data", 0, noise(2, mib))
	p.a.Wait("db")
	p.b.Run("history", "--check", "db")
	flushBacklog(p.b)
	rig.Eventually(t, func() error {
		return unless(len(must(filepath.Glob(filepath.Join(p.b.Dir, "groups/db/history/*.idx")))) > 0, "there is no index")
	})
	flipByte(t, must(filepath.Glob(filepath.Join(p.b.Dir, "groups/db/history/*.log")))[0], mib/2)

	out := filepath.Join(t.TempDir(), "out")
	requireFailure(t, p.b.Try("restore", "--at", "older", "-o", out, "db/data"), exitFailed, "damaged before point ")
	if _, err := os.Stat(out); err == nil {
		t.Error("a restore that failed has left a file")
	}
	requireRestores(t, p.b, "db/data", noise(1, mib), "--at", "newer")
	requireFailure(t, p.b.Try("status", "--check"), exitProblem, "damaged")
	p.b.Stop()
	requireFailure(t, p.b.Try("history", "--check", "db"), exitProblem, "damaged", ".log")
}

func TestBadPointsAndSnapshotsGetOneLineAndChangeNothing(t *testing.T) {
	t.Parallel()
	p, _ := newFilledPair(t, mib)
	p.mark("twice")
	p.mark("twice")
	p.b.Run("lvcreate", "-s", "-n", "drill", "db/data")
	existing := newFile(t, []byte("mine"))
	for _, c := range []struct {
		site   *rig.Site
		line   string
		status int
		says   string
	}{
		{p.b, "restore --at 2001-01-01 -o OUT db/data", exitFailed, "the oldest is point "},
		{p.b, "restore --at 2999-01-01T00:00:00Z -o OUT db/data", exitFailed, "future"},
		{p.b, "restore --at twice -o OUT db/data", exitFailed, "ambiguous"},
		{p.b, "restore --at nope -o OUT db/data", exitFailed, "twice (point "},
		{p.b, "restore --at 25:61 -o OUT db/data", exitUsage, "no such date or time"},
		{p.b, "restore --at= -o OUT db/data", exitUsage, "empty"},
		{p.b, "restore --at now -o " + existing + " db/data", exitFailed, "exists already"},
		{p.b, "restore -o - db/data", exitUsage, "not a pipe"},
		{p.b, "restore -o OUT db/drill", exitFailed, "is a snapshot"},
		{p.b, "restore --at diverged:1 -o OUT db/data", exitFailed, "no point 1 that has diverged"},
		{p.b, "lvcreate -s -n drill db/data", exitFailed, "exists already"},
		{p.b, "lvcreate -s -n data db/data", exitFailed, "exists already"},
		{p.b, "lvcreate -s -n two db/data db/nope", exitFailed, "no volume named"},
		{p.b, "lvcreate -s -n two db/data other/data", exitUsage, "one group"},
		{p.b, "lvcreate -s -n two -L 1G db/data", exitUsage, "neither -L"},
		{p.b, "lvcreate -s -n two --at 999 db/data", exitFailed, "the newest is point "},
		{p.a, "lvcreate -n two -L 1G --at 1 db", exitUsage, "lvcreate -s"},
		{p.b, "promote --force --at 999 db", exitFailed, "the newest is point "},
		{p.b, "promote --at now db", exitFailed, "has not stepped down"},
		{p.a, "promote --force --at now db", exitFailed, "primary of db already"},
		{p.b, "mark here db", exitFailed, "is a mirror"},
		{p.a, "mark 1842 db", exitUsage, "another kind of point"},
		{p.a, "mark db", exitUsage, "needs a name and a group"},
		{p.b, "history nope", exitFailed, "no group"},
		{p.b, "history --rows 1001 db", exitUsage, "--rows"},
		{p.b, "history --from twice db", exitUsage, "is no time"},
		{p.b, "backupd --key-file k --history soon", exitUsage, "is no duration"},
		{p.b, "backupd --key-file k --history-size 4k", exitUsage, "at least 1 MiB"},
	} {
		requireFailure(t, c.site.Try(strings.Fields(strings.Replace(c.line, "OUT", filepath.Join(t.TempDir(), "out"), 1))...), c.status, c.says)
	}
	if _, err := time.LoadLocation("Europe/Berlin"); err == nil {
		command := p.b.Command("restore", "--at", "2025-10-26 02:30", "-o", filepath.Join(t.TempDir(), "out"), "db/data")
		command.Env = append(command.Env, "TZ=Europe/Berlin")
		output, _ := command.CombinedOutput()
		requireContains(t, string(output), "ambiguous", "02:30:00+02:00", "02:30:00+01:00", "reaches from point ")
	}
	g := p.b.Group("db")
	if g.Role != "mirror" || g.Point != p.a.Group("db").Point || len(g.Snapshots) != 1 || !slices.Equal(must(os.ReadFile(existing)), []byte("mine")) {
		t.Errorf("something has changed: %+v", g)
	}
}
