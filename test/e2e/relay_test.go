package e2e

import (
	"slices"
	"testing"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

// chain is a pair whose mirror relays to c, which relays to d.
type chain struct {
	*pair
	c, d *rig.Site
}

func newChain(t *testing.T, size int64, settings ...string) (chain, []byte) {
	t.Helper()
	p, image := newFilledPair(t, size, settings...)
	ch := chain{p, rig.StartSite(t, p.a.Key), rig.StartSite(t, p.a.Key)}
	p.b.Run("vgchange", "--add-mirror", ch.c.Listen, "db")
	rig.Eventually(t, func() error { return unless(ch.c.Group("db").Name != "", "c has no group yet") })
	ch.c.Run("vgchange", "--add-mirror", ch.d.Listen, "db")
	rig.Eventually(t, func() error { return unless(len(ch.tree()) == 3, "the primary sees %+v", ch.tree()) })
	p.settle()
	return ch, image
}

func (ch chain) tree() []report.Mirror { return slices.Collect(report.Walk(ch.a.Group("db").Mirrors)) }

func (ch chain) requireEverywhere(image []byte) {
	ch.t.Helper()
	ch.a.Wait("db")
	for _, s := range []*rig.Site{ch.d, ch.c, ch.b} {
		requireRestores(ch.t, s, "db/data", image)
	}
}

func TestThreeMirrorsInAChainCostThePrimaryOneCopy(t *testing.T) {
	t.Parallel()
	ch, image := newChain(t, 4*mib, "--delta", "deep")
	cost := ch.cost(func() { patch(t, ch.a, image, 0, noise(1, 2*mib)) })
	requireBetween(t, "the primary's link", cost, 2*mib, 2*mib*105/100)
	ch.requireEverywhere(image)

	// A relay that encoded again would have no index, and could not find this copy.
	before := firstMirror(ch.c).SentBytes
	patch(t, ch.a, image, 2*mib, slices.Clone(image[100:][:mib]))
	ch.requireEverywhere(image)
	requireBetween(t, "the last link", firstMirror(ch.c).SentBytes-before, 1, mib/16)
	requireContains(t, ch.a.Run("status"), "\n  -> "+ch.c.Listen, "\n    -> "+ch.d.Listen)
	requireContains(t, ch.b.Run("verify", "db"), ch.c.Listen)
}

func TestARelayKeepsTheBacklogOfItsMirror(t *testing.T) {
	t.Parallel()
	ch, image := newChain(t, mib, "--rpo", "50ms")
	ch.d.Kill()
	patch(t, ch.a, image, 0, noise(1, 8*blockSize))
	requireFailure(t, ch.a.Try("wait", "--timeout", "300ms", "db"), exitFailed, "timed out")
	rig.Eventually(t, func() error {
		last := ch.tree()[2]
		return unless(last.State == report.Disconnected && last.LagSeconds > 0.05, "the primary sees %+v", last)
	})
	requireFailure(t, ch.a.Try("status", "--check"), exitProblem, ch.d.Listen)
	ch.c.Kill()
	ch.c.Start()
	ch.d.Start()
	ch.requireEverywhere(image)
}

func TestARelayThatIsCaughtUpPassesThatOn(t *testing.T) {
	t.Parallel()
	ch, image := newChain(t, mib, "--spool-size", "0")
	ch.cut()
	patch(t, ch.a, image, 0, noise(1, 8*blockSize))
	ch.a.Stop() // with no spool, it keeps only which blocks have changed
	ch.a.Start()
	ch.mend()
	ch.requireEverywhere(image)
}

func TestLoopsAreRefused(t *testing.T) {
	t.Parallel()
	ch, image := newChain(t, mib)
	for _, upstream := range []*rig.Site{ch.a, ch.b, ch.c} {
		requireFailure(t, ch.d.Try("vgchange", "--add-mirror", upstream.Listen, "db"), exitFailed, "loop")
	}
	requireFailure(t, ch.d.Try("vgchange", "--add-mirror", ch.d.Listen, "db"), exitFailed, "this site itself")

	ch.b.Stop() // so that it cannot be asked first
	ch.d.Run("vgchange", "--add-mirror", ch.b.Listen, "db")
	ch.b.Start()
	awaitState(t, ch.d, report.Failed, "loop")
	ch.d.Run("vgchange", "--remove-mirror", ch.b.Listen, "db")
	patch(t, ch.a, image, 0, noise(1, blockSize))
	ch.requireEverywhere(image)
}

func TestAPromotedRelayKeepsItsMirrors(t *testing.T) {
	t.Parallel()
	ch, image := newChain(t, mib)
	ch.a.Kill()
	ch.b.Run("promote", "--force", "db")
	patch(t, ch.b, image, 0, noise(1, blockSize))
	ch.b.Wait("db")
	requireRestores(t, ch.d, "db/data", image)
}
