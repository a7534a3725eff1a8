package e2e

import (
	"slices"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

func awaitQuorum(t *testing.T, s *rig.Site, state report.QuorumState) {
	t.Helper()
	rig.Eventually(t, func() error {
		q := s.Group("db").Quorum
		return unless(q != nil && q.State == state, "wanted the quorum %s, and it is %+v", state, q)
	})
}

func awaitInStep(t *testing.T, s *rig.Site) {
	t.Helper()
	rig.Eventually(t, func() error {
		mirrors := s.Group("db").Mirrors
		return unless(!slices.ContainsFunc(mirrors, func(m report.Mirror) bool { return !m.InStep }), "not all are in step: %+v", mirrors)
	})
}

func TestAPromotedMirrorHasEveryFlushedWrite(t *testing.T) {
	t.Parallel()
	for _, ack := range []string{"disk", "memory"} {
		t.Run(ack, func(t *testing.T) {
			t.Parallel()
			p := newBarePair(t)
			p.link.Set(rig.Shape{Delay: 20 * time.Millisecond})
			p.withGroup(mib, "--ack", ack, "--when-alone", "block", "--rpo", "20s", "--min-interval", "5s")
			image, client := make([]byte, mib), p.a.Dial("db/data")
			for i := range int64(10) {
				must(client.WriteAt(noise(uint64(i), blockSize), i*blockSize))
				copy(image[i*blockSize:], noise(uint64(i), blockSize))
				check(t, client.Flush())
			}
			p.link.Set(rig.Shape{Down: true}) // what is still on its way is lost with the site
			p.a.Kill()
			requireContains(t, p.b.Run("promote", "--force", "db"), "no mirror", "Flushes wait")
			requireServes(t, p.b, image)
		})
	}
}

func TestPromoteCollectsFromAMemoryOnlyPeer(t *testing.T) {
	t.Parallel()
	p := newBarePair(t)
	cache := rig.StartSite(t, p.a.Key, "--memory-only", "--memory-size", "8M")
	p.withGroup(mib, "--mirror", cache.Listen, "--ack", "memory", "--quorum", "any")
	awaitInStep(t, p.a)
	requireContains(t, p.a.Run("status", "--check"), "memory-only", "quorum any")
	p.cut()
	image := make([]byte, mib)
	patch(t, p.a, image, 0, noise(1, 8*blockSize))
	requireContains(t, cache.Run("status"), "db: memory-only peer")
	requireFailure(t, cache.Try("promote", "--force", "db"), exitFailed, "memory-only")
	p.a.Kill()
	requireContains(t, p.b.Run("promote", "--force", "db"), "collected from its peers' memory")
	requireServes(t, p.b, image)
	awaitInStep(t, p.b)
}

func TestAGroupThatIsAloneSaysSoAndReturnsToNormal(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib, "--ack", "disk", "--rpo", "5m", "--max-interval", "50ms")
	p.cut()
	patch(t, p.a, image, 0, noise(1, blockSize))
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "alone", "local disk")
	p.mend()
	awaitQuorum(t, p.a, report.Met)
	p.requireMirrored(image)
	p.a.Run("status", "--check")
}

func TestAQuorumThatCannotBeMetIsRefused(t *testing.T) {
	t.Parallel()
	p := newBarePair(t)
	cache := rig.StartSite(t, p.a.Key, "--memory-only")
	requireFailure(t, p.a.Try("vgcreate", "db", "--ack", "memory"), exitUsage, "needs a peer")
	requireFailure(t, p.a.Try("vgcreate", "db", "--ack", "disk", "--quorum", "2", "--mirror", p.b.Listen), exitUsage, "needs 2 peers", "have 1")
	requireFailure(t, p.a.Try("vgcreate", "db", "--quorum", "most"), exitUsage, "all, any, or a number")
	requireFailure(t, p.a.Try("vgcreate", "db", "--ack", "disk", "--mirror", cache.Listen), exitFailed, "needs a mirror with a disk")

	p.withGroup(mib, "--mirror", cache.Listen, "--ack", "memory", "--quorum", "2")
	requireFailure(t, p.a.Try("vgchange", "db", "--quorum", "3"), exitFailed, "needs 3 peers")
	requireFailure(t, p.a.Try("vgchange", "db", "--remove-mirror", cache.Listen), exitFailed, "lower --quorum")
	requireFailure(t, p.a.Try("vgchange", "db", "--ack", "disk"), exitFailed, "2 mirrors with disks")
	requireFailure(t, p.a.Try("switchover", "--to", cache.Listen, "db"), exitFailed, "memory-only")
	requireFailure(t, p.b.Try("vgchange", "db", "--add-mirror", cache.Listen), exitFailed, "only the primary can feed it")
	requireFailure(t, cache.Try("vgcreate", "other"), exitFailed, "memory-only")
	p.a.Run("vgchange", "db", "--ack", "disk", "--quorum", "all")
	awaitQuorum(t, p.a, report.Met)
}

func TestEightMirrorsDoNotWaitForEachOther(t *testing.T) {
	t.Parallel()
	p, image := newFilledPair(t, mib)
	p.link.Set(rig.Shape{Frozen: true})
	var others []*rig.Site
	for range 7 {
		others = append(others, rig.StartSite(t, p.a.Key))
		p.a.Run("vgchange", "--add-mirror", others[len(others)-1].Listen, "db")
	}
	awaitOthers := func() {
		rig.Eventually(t, func() error {
			mirrors := p.a.Group("db").Mirrors[1:]
			return unless(!slices.ContainsFunc(mirrors, func(m report.Mirror) bool { return m.State != report.Streaming || m.LagSeconds > 0 }), "%+v", mirrors)
		})
	}
	awaitOthers()
	before := p.a.Group("db").EncodedBytes
	patch(t, p.a, image, 0, noise(1, mib/2))
	awaitOthers()
	requireBetween(t, "what was encoded", p.a.Group("db").EncodedBytes-before, mib/2, mib/2+4*blockSize)
	for _, other := range others {
		requireRestores(t, other, "db/data", image)
	}
	p.mend()
	p.requireMirrored(image)
}

func TestAMirrorThatWasAheadFollowsAPromotion(t *testing.T) {
	t.Parallel()
	p := newBarePair(t)
	c := rig.StartSite(t, p.a.Key)
	toC := rig.NewLink(t, c.Listen, rig.Shape{})
	p.withGroup(8*mib, "--mirror", toC.Address)
	image := noise(0, 8*mib)
	write(t, p.a, "db/data", 0, image)
	p.settle()
	p.cut()
	ahead := slices.Clone(image)
	patch(t, p.a, ahead, 0, noise(1, blockSize))
	rig.Eventually(t, func() error { return unless(p.a.Group("db").Mirrors[1].LagSeconds == 0, "c lags") })
	p.a.Kill()

	before := toC.Bytes()
	p.b.Run("promote", "--force", "db")
	patch(t, p.b, image, mib, noise(2, blockSize))
	p.b.Wait("db")
	requireBetween(t, "what c received", toC.Bytes()-before, 2*blockSize, mib/8)
	requireRestores(t, c, "db/data", image)
	requireRestores(t, c, "db/data", ahead, "--at", "diverged")
}
