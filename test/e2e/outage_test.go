package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

// restart kills a daemon and starts it again.
func restart(s *rig.Site) {
	s.Kill()
	s.Start()
}

// flushBacklog restarts a daemon in order. That moves the batches in its journal and
// memory to the spool, or if they do not fit there, to the set of changed blocks.
func flushBacklog(s *rig.Site) {
	s.Stop()
	s.Start()
}

// Catch-up would send each block once, and comparing would find it. Only the spool has
// every version, so the bytes sent show that it was the source.
func TestTheSpoolSurvivesACrash(t *testing.T) {
	t.Parallel()
	const versions, size = 8, 256 * kib
	p := newPair(t, size)
	p.cut()
	for version := range uint64(versions) {
		write(t, p.a, "db/data", 0, noise(version, size))
		restore(t, p.a, "db/data") // seals the batch
		if version == versions/2 {
			flushBacklog(p.a)
		}
	}
	restart(p.a)
	requireBetween(t, "8 versions of 256 KiB", p.cost(p.mend), versions*size, (versions+1)*size)
	p.requireMirrored(noise(versions-1, size))
}

// A block that has changed behind the mirror's back stays as it is, which shows that the
// primary knew what to send without comparing the sites.
func TestTheSetOfChangedBlocksSurvivesACrash(t *testing.T) {
	t.Parallel()
	const size, changed, marker = 8 * mib, mib, 7 * mib
	p, image := newFilledPair(t, size, "--spool-size", "256K")
	p.cut()
	rot(t, p.b, marker)
	for version := range uint64(6) {
		patch(t, p.a, image, int64(version/3)*2*mib, noise(1+version, changed))
		if version == 2 {
			flushBacklog(p.a)
		}
	}
	restart(p.a)
	requireBetween(t, "2 MiB, each written 3 times", p.cost(p.mend), 2*changed, 2*changed+256*kib)
	image[marker] ^= 0xff
	p.requireMirrored(image)
}

// newOutage returns a pair whose link is down, and whose mirror is too far behind for the spool.
func newOutage(t *testing.T, size, spool, written int64) (*pair, *ledger) {
	t.Helper()
	p, l := newPair(t, size, "--spool-size", bytesFlag(spool)), newLedger(t, size, "db/data")
	l.longest, l.dense = 512*kib, true
	l.writeBytes(p.a, size/2)
	p.settle()
	p.cut()
	l.writeBytes(p.a, written)
	flushBacklog(p.a)
	return p, l
}

// awaitCaughtUp waits until a catch-up has delivered some bytes, and has more to send.
func (p *pair) awaitCaughtUp(done int64) {
	p.t.Helper()
	awaitMirror(p.t, p.a, "progress", func(m report.Mirror) bool { return m.CatchUp != nil && m.CatchUp.DoneBytes >= done })
}

func TestCatchUpSendsEachBlockAboutOnceAndAlwaysHasAPoint(t *testing.T) {
	t.Parallel()
	p, l := newOutage(t, 16*mib, 16*mib, 100*mib)
	requireBetween(t, "the backlog's disk", diskUse(filepath.Join(p.a.Group("db").Path, "backlog")), 0, 20*mib)
	old, _ := l.restored(p.b)

	sent := p.cost(func() {
		for _, allowed := range []int64{4 * mib, 8 * mib} {
			p.link.Allow(allowed)
			p.mend()
			p.awaitCaughtUp(allowed / 2)
			if count, _ := l.restored(p.b); count != old {
				t.Fatalf("in mid-catch-up the mirror has %d writes, not the %d of its old point", count, old)
			}
			l.writeBytes(p.a, mib)
		}
		p.link.Allow(rig.Unlimited)
		for count := old; count < l.answered.Load(); {
			count, _ = l.restored(p.b)
		}
	})
	requireBetween(t, "catching up 100 MiB over 16 MiB", sent, 15*mib, 48*mib)
}

// awaitProgressSaved lets a catch-up make one more step, and waits for the primary's
// next save, which it makes only every few seconds.
func (p *pair) awaitProgressSaved() {
	p.t.Helper()
	path := filepath.Join(p.a.Group("db").Path, "backlog", "state")
	before := must(os.ReadFile(path))
	p.link.Allow(mib + 256*kib)
	rig.Eventually(p.t, func() error {
		return unless(!bytes.Equal(must(os.ReadFile(path)), before), "the progress is not saved")
	})
}

func TestCatchUpResumesAfterACrashOfEitherSide(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"primary", "mirror"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			const size = 16 * mib
			p, old := newFilledPair(t, size, "--spool-size", "1M")
			p.cut()
			image := noise(1, size)
			write(t, p.a, "db/data", 0, image)
			flushBacklog(p.a)
			p.link.Allow(12*mib + 512*kib)
			p.mend()
			p.awaitCaughtUp(12 * mib)
			p.awaitProgressSaved()

			site := map[string]*rig.Site{"primary": p.a, "mirror": p.b}[victim]
			site.Kill()
			p.link.Set(rig.Shape{Down: true})
			requireRestores(t, p.b, "db/data", old)
			site.Start()
			p.awaitState(report.Disconnected, "")
			requireRestores(t, p.b, "db/data", old)
			p.link.Allow(rig.Unlimited)
			requireBetween(t, "the last 4 MiB of 16", p.cost(p.mend), 2*mib, 8*mib)
			p.requireMirrored(image)
		})
	}
}

func TestStatusShowsTheProgressOfACatchUp(t *testing.T) {
	t.Parallel()
	p, l := newOutage(t, 8*mib, mib, 24*mib)
	p.link.Allow(3 * mib)
	p.mend()
	awaitMirror(t, p.a, "2 to 3 MiB done of about 8, and a time left", func(m report.Mirror) bool {
		return m.State == report.CatchingUp && m.CatchUp.DoneBytes >= 2*mib && m.CatchUp.DoneBytes <= 3*mib &&
			m.PendingBytes >= 3*mib && m.PendingBytes <= 6*mib && m.CatchUp.SecondsLeft > 0
	})
	requireContains(t, p.a.Run("status"), "catching-up", "% done, about", "left")
	requireContains(t, p.b.Run("status"), "catching up")
	p.link.Allow(rig.Unlimited)
	p.settle()
	l.requireAllOn(p.b)
}

func TestCatchUpEndsWhileGentleWritesGoOn(t *testing.T) {
	t.Parallel()
	p, l := newOutage(t, 4*mib, mib, 8*mib)
	stop := l.start(p.a, 200*time.Millisecond)
	p.mend()
	p.awaitState(report.Streaming, "")
	check(t, stop())
	p.a.Wait("db")
	l.requireAllOn(p.b)
}

func TestPromotionInMidCatchUpGoesOnFromTheOldPoint(t *testing.T) {
	t.Parallel()
	p, l := newOutage(t, 8*mib, mib, 16*mib)
	old, _ := restore(t, p.b, "db/data")
	p.link.Allow(3 * mib)
	p.mend()
	p.awaitCaughtUp(2 * mib)
	p.a.Kill()
	p.b.Run("promote", "--force", "db")
	requireServes(t, p.b, old)
	l.requireAllOn(p.a)
}
