package site

import (
	"context"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
)

var (
	onlyNear, both = []string{"server:7799"}, []string{"server:7799", "cache:7799"}
	strictDisk     = settings.Changes{"ack": "disk", "when-alone": "block"}
)

func withTwoMirrors(t *testing.T, changes settings.Changes, mirrors []string, test func(c *cluster, primary, near, far *machine)) {
	withThree(t, changes, false, mirrors, func(c *cluster) { test(c, c.client, c.server, c.cache) })
}

func (m *machine) change(change Change) {
	m.t.Helper()
	m.must(m.ChangeGroup(m.t.Context(), "db", change))
	time.Sleep(40 * lanDelay) // for what it has sent to arrive, on the slowest link that the network draws
}

func (m *machine) promote() (Promoted, error) {
	return m.Promote(m.t.Context(), "db", Promotion{Force: true})
}

func TestPromotingARemovedMirrorLeavesTheGroupAlone(t *testing.T) {
	for name, mirrors := range map[string][]string{"from the primary": both, "from a relay": onlyNear} {
		t.Run(name, func(t *testing.T) {
			withTwoMirrors(t, settings.Changes{}, mirrors, func(c *cluster, primary, near, far *machine) {
				feeder := primary
				if len(mirrors) == 1 {
					feeder = near
				}
				feeder.change(Change{AddMirrors: []string{far.address}})
				primary.must(primary.wait())
				feeder.change(Change{RemoveMirrors: []string{far.address}})
				c.flush(5)
				primary.must(primary.wait())
				if promoted, err := far.promote(); err != nil || !promoted.Removed {
					c.t.Fatalf("%+v, %v", promoted, err)
				}
				time.Sleep(time.Minute)
				if role, diverged := primary.group().Role, near.group().Diverged; role != store.Primary || len(diverged) > 0 {
					c.t.Fatalf("the primary is now %s, and its mirror has given up %v", role, diverged)
				}
				c.requireMirrored()
			})
		})
	}
}

func TestAMirrorBehindARelayAsksItAndThenFeedsIt(t *testing.T) {
	withTwoMirrors(t, strictDisk, onlyNear, func(c *cluster, primary, near, far *machine) {
		near.change(Change{AddMirrors: []string{far.address}})
		primary.must(primary.wait())
		far.Close()
		c.flush(20)
		losePower(primary)
		address := far.address
		far.address = "where-the-relay-cannot-feed-it:7799"
		far.start()
		_, err := far.promote()
		requireError(c.t, err, near.address, "promote that site instead")

		far.address = address
		far.restart()
		time.Sleep(10 * time.Second)
		_, err = far.promote()
		far.must(err)
		c.requireAllOn(far)
		far.must(far.wait())
		if m := far.mirror(); m.Address != near.address || len(m.Mirrors) > 0 {
			c.t.Fatalf("the new primary's mirror is %+v", m)
		}
	})
}

func TestAMirrorThatMissedAChangeOfAckIsNotPromotedUnasked(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, both, func(c *cluster, primary, near, far *machine) {
		far.Close()
		primary.change(Change{Tune: settings.Changes{"ack": "disk", "quorum": "any"}.Apply})
		c.flush(20)
		losePower(primary)
		near.restart()
		far.start()
		_, err := far.promote()
		requireError(c.t, err, near.address, "--accept-loss")
	})
}

func TestWaitCoversAMirrorThatARelayHasJustAdded(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, onlyNear, func(c *cluster, primary, near, far *machine) {
		near.change(Change{AddMirrors: []string{far.address}})
		primary.must(primary.wait())
		time.Sleep(time.Minute)
		near.change(Change{AddMirrors: []string{"absent:7799"}})
		requireError(c.t, primary.wait(), "absent:7799")
	})
}

func TestAReturningCacheGetsTheFlushThatWaitedForIt(t *testing.T) {
	withCluster(t, settings.Changes{"ack": "memory", "quorum": "any", "when-alone": "block"}, func(c *cluster) {
		c.flush(3)
		c.client.must(c.client.wait())
		c.server.Close()
		c.cache.Close()
		time.AfterFunc(time.Minute, c.cache.start) // by when the batch is in the spool
		c.flush(1)
		losePower(c.client)
		c.server.start()
		_, err := c.server.promote()
		c.server.must(err)
		c.requireAllOn(c.server)
	})
}

func TestAPrimaryRestoredFromARunningCopyDoesNotRollItsMirrorBack(t *testing.T) {
	withTwoMirrors(t, strictDisk, onlyNear, func(c *cluster, primary, near, _ *machine) {
		c.flush(3)
		time.Sleep(20 * time.Second)
		primary.copyTree("/site", "/backup")
		c.flush(20)
		time.Sleep(time.Minute)
		before := near.group().Point
		primary.Close()
		primary.fs = primary.disk.Start()
		primary.must(primary.fs.Rename("/site", "/old"))
		primary.must(primary.fs.Rename("/backup", "/site"))
		primary.start()
		time.Sleep(time.Minute)
		if m := primary.mirror(); m.State != report.Diverged || near.group().Point != before {
			c.t.Fatalf("the mirror is %s, and has gone from point %d to %d", m.Describe(), before, near.group().Point)
		}
	})
}

func TestAMirrorThatMissedAPromotionDoesNotFillTheVacancyAgain(t *testing.T) {
	withTwoMirrors(t, settings.Changes{"ack": "disk", "quorum": "any"}, both, func(c *cluster, primary, near, far *machine) {
		c.flush(5)
		primary.must(primary.wait())
		_, err := primary.Demote(c.t.Context(), "db", false)
		primary.must(err)
		address := far.address
		far.address = "away:7799"
		far.restart()
		_, err = near.Promote(c.t.Context(), "db", Promotion{})
		near.must(err)
		time.Sleep(time.Minute)

		_, err = far.Promote(c.t.Context(), "db", Promotion{})
		requireError(c.t, err, "was promoted after", "--force")
		far.address = address
		far.restart()
		near.must(near.wait())
	})
}

func TestACommandThatIsInterruptedWhileItWaitsNeverRuns(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, both, func(c *cluster, primary, _, _ *machine) {
		m, err := primary.find("db")
		primary.must(err)
		m.commands.Take()
		time.AfterFunc(time.Minute, m.commands.Done)
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		requireError(c.t, primary.RemoveGroup(ctx, "db", false), "deadline")
		requireError(c.t, primary.ChangeGroup(ctx, "db", Change{RemoveMirrors: both}), "deadline")
		time.Sleep(2 * time.Minute)
		if mirrors := primary.group().Mirrors; len(mirrors) != 2 {
			c.t.Errorf("the mirrors are %v", mirrors)
		}
	})
}
