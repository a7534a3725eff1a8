package site

import (
	"math/rand/v2"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/settings"
)

// rot flips bytes of a mirror's only image, and waits for its link to come back.
func (m *machine) rot(offsets ...int64) {
	const volumes = "/site/groups/db/volumes/"
	m.Close()
	images, _ := m.fs.List(volumes)
	for _, offset := range offsets {
		m.disk.Rot(volumes+images[0], offset)
	}
	m.start()
	time.Sleep(10 * time.Second)
}

func (m *machine) verify(repair bool) {
	m.t.Helper()
	_, err := m.Verify(m.t.Context(), "db", repair, func(report.Progress) {})
	m.must(err)
}

func (m *machine) limitTo(rate string) {
	m.change(Change{Tune: settings.Changes{"bwlimit": rate}.Apply})
}

func smallSteps(l *Limits) { l.StepBytes = 16 << 10 }

func noise(size int) []byte {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(content)
	return content
}

func TestARepairThatTheMirrorRollsBackIsMadeAgain(t *testing.T) {
	withPair(t, smallSteps, func(a, b *machine) {
		a.write(data, 0, noise(1<<20))
		a.must(a.wait())
		var offsets []int64
		for i := range int64(50) {
			offsets = append(offsets, i*block.Size)
		}
		b.rot(offsets...)
		a.limitTo("50K")
		member, err := b.find("db")
		b.must(err)
		g, err := member.get(b.t.Context())
		b.must(err)
		time.AfterFunc(3*time.Second, func() {
			if !g.Head().Position.CatchingUp() {
				t.Error("the repair is not under way")
			} else if err := g.replica.Alone(g.RollBack); err != nil { // as in a promotion that is then refused
				t.Error(err)
			}
		})
		a.verify(true)
		a.requireIdenticalMirror()
	})
}

// withSpoiledTree runs a test on a relay with a damaged block, which its own mirror has copied.
func withSpoiledTree(t *testing.T, test func(c *cluster, primary, near, far *machine)) {
	withTwoMirrors(t, settings.Changes{}, onlyNear, func(c *cluster, primary, near, far *machine) {
		c.flush(100)
		primary.must(primary.wait())
		near.rot(30)
		near.change(Change{AddMirrors: []string{far.address}})
		primary.must(primary.wait())
		test(c, primary, near, far)
	})
}

func TestTheRepairOfARelayReachesItsMirrors(t *testing.T) {
	withSpoiledTree(t, func(c *cluster, primary, near, far *machine) {
		primary.verify(true)
		time.Sleep(time.Minute)
		losePower(primary, near)
		_, err := far.promote()
		far.must(err)
		c.requireAllOn(far)
	})
}

func TestARepairedRelayThatIsPromotedStillMendsItsMirrors(t *testing.T) {
	withSpoiledTree(t, func(_ *cluster, primary, near, far *machine) {
		far.Close()
		primary.verify(true)
		losePower(primary)
		_, err := near.promote()
		near.must(err)
		far.start()
		near.must(near.wait())
		near.requireIdenticalMirror()
	})
}

func TestAPromotedRelayRemembersWhatVerifyFound(t *testing.T) {
	withSpoiledTree(t, func(c *cluster, primary, near, far *machine) {
		far.rot(block.Size)
		near.verify(false)
		losePower(primary)
		_, err := near.promote()
		near.must(err)
		requireError(c.t, near.Switchover(c.t.Context(), "db", far.address), "verify --repair")
	})
}

func TestAFailbackResumesOnEachNewLink(t *testing.T) {
	withPair(t, smallSteps, func(a, b *machine) {
		const size = 1 << 20
		b.Close()
		a.write(data, 0, []byte("diverged"))
		a.Close()
		b.start()
		_, err := b.promote()
		b.must(err)
		b.limitTo("50K")
		b.write(data, size, noise(size))
		a.start()
		_, err = a.Demote(a.t.Context(), "db", true)
		a.must(err)
		b.change(Change{AddMirrors: []string{a.address}})
		for range 6 { // each for half of what the catch-up takes
			time.Sleep(10 * time.Second)
			a.restart()
		}
		if m := b.mirror(); m.PendingBytes > 0 || m.SentBytes > size*5/4 {
			t.Errorf("the mirror is %+v", m)
		}
		b.requireIdenticalMirror()
	})
}
