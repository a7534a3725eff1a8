package site

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/internal/store"
	"rmirror/volume"
)

// The first six tests are the rows of table 1 in the LND paper, whose protocol is the loose one.
var (
	loose  = settings.Changes{"ack": "memory", "quorum": "any"}
	strict = settings.Changes{"ack": "memory", "quorum": "all"}
)

func TestACacheServersCrashHasNoInfluence(t *testing.T) {
	withCluster(t, loose, func(c *cluster) {
		c.flush(20)
		losePower(c.cache)
		c.requireFast("without the cache server")
		time.Sleep(time.Minute)
		c.requireQuorum(report.Met)
		c.flushIntoMemory()
		losePower(c.client)
		c.client.start()
		c.requireAllOn(c.client)
		c.cache.start()
	})
}

func TestADataServerReceivesTheStagesThatItMissedMerged(t *testing.T) {
	withCluster(t, loose, func(c *cluster) {
		losePower(c.server)
		c.requireFast("without the data server")
		time.Sleep(time.Minute)
		c.requireQuorum(report.Met)
		const flushes = 1000
		c.flush(flushes)
		before := c.client.mirror().SentBytes
		c.server.start()
		c.client.must(c.client.wait())
		if sent := c.client.mirror().SentBytes - before; sent > flushes*block.Size/20 {
			t.Errorf("%d bytes were sent for %d writes to 16 blocks", sent, flushes)
		}
		c.requireMirrored()
	})
}

func TestWithoutServersFlushesDegradeToTheDisk(t *testing.T) {
	for name, fail := range map[string]func(c *cluster) (mend func()){
		"all servers crash": func(c *cluster) func() {
			losePower(c.server, c.cache)
			return func() { c.server.start(); c.cache.start() }
		},
		"the switch fails": func(c *cluster) func() {
			c.network.Stall(c.client.address, true)
			return func() { c.network.Stall(c.client.address, false) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			withCluster(t, loose, func(c *cluster) {
				c.flushIntoMemory()
				mend := fail(c)
				c.flush(1)
				if took := c.flush(50); took < slowSync/2 {
					t.Errorf("alone, a flush takes %v, less than a sync", took)
				}
				c.requireQuorum(report.Alone)
				if g := c.client.group(); g.Quorum.FlushedAlone != 51 || len(g.Alarms()) == 0 {
					t.Errorf("status hides it: %+v, %q", g.Quorum, g.Alarms())
				}
				time.Sleep(time.Second)
				losePower(c.client)
				c.client.start()
				c.requireAllOn(c.client)

				mend()
				time.Sleep(time.Minute)
				c.requireQuorum(report.Met)
				c.requireFast("with the servers back")
				c.requireMirrored()
			})
		})
	}
}

func TestAClientFetchesItsLastStageBeforeItServes(t *testing.T) {
	for _, changes := range []settings.Changes{loose, strict} {
		withCluster(t, changes, func(c *cluster) {
			c.requireFast("with both servers")
			time.Sleep(time.Second)
			c.flushIntoMemory()
			losePower(c.client)
			c.client.start()
			c.requireAllOn(c.client)
			c.requireMirrored()
			if kept := c.server.group().Diverged; len(kept) > 0 {
				t.Errorf("the data server has diverged at %v", kept)
			}
		})
	}
}

func TestAClientsLostDiskComesBackFromTheServers(t *testing.T) {
	withCluster(t, loose, func(c *cluster) {
		c.flush(5)
		c.network.Stall(c.server.address, true)
		c.flush(300) // which only the cache server gets
		losePower(c.client, c.server)
		c.network.Stall(c.server.address, false)
		c.server.start()
		promoted, err := c.server.Promote(c.t.Context(), "db", Promotion{Force: true})
		if err != nil || promoted.Collected < 300 {
			t.Fatalf("%+v, %v", promoted, err)
		}
		c.requireAllOn(c.server)

		c.client.disk = sim.NewDisk(2, slowSync)
		c.client.start()
		c.server.must(c.server.ChangeGroup(c.t.Context(), "db", Change{AddMirrors: []string{c.client.address}}))
		c.server.must(c.server.wait())
		c.server.must(c.server.Switchover(c.t.Context(), "db", c.client.address))
		c.requireAllOn(c.client)
		time.Sleep(10 * time.Second)
		c.requireFast("back on the client")
	})
}

func TestWhenAllCrashTheClientSaysWhatMayBeLostAndWaits(t *testing.T) {
	withCluster(t, loose, func(c *cluster) {
		c.flush(3)
		time.Sleep(time.Second)
		synced := bytes.Clone(c.image)
		c.flushIntoMemory()
		losePower(c.client, c.server, c.cache)
		c.client.start()
		c.cache.start()
		time.Sleep(time.Hour)
		_, err := c.client.Volume(c.t.Context(), data)
		requireError(t, err, "flushed writes may be missing", "server:7799 cannot be asked", "cache:7799 has lost its memory", "--accept-loss")
		if !errors.Is(err, volume.ErrStageMissing) || len(c.client.group().Alarms()) == 0 {
			t.Error("status does not alarm")
		}

		c.client.must(c.client.ChangeGroup(c.t.Context(), "db", Change{AcceptLoss: true}))
		if served := c.served(c.client); bytes.Equal(served, c.image) || !bytes.Equal(served[16*block.Size:], synced[16*block.Size:]) {
			t.Error("the stage should be lost, and nothing else")
		}
		requireError(t, c.client.ChangeGroup(c.t.Context(), "db", Change{AcceptLoss: true}), "no loss to accept")
		c.server.start()
		c.requireMirrored()
	})
}

func TestAClientThatWaitsGoesOnOnceItsPeersAreBack(t *testing.T) {
	withCluster(t, strict, func(c *cluster) {
		c.flushIntoMemory()
		c.network.Stall(c.client.address, true)
		losePower(c.client)
		c.client.start()
		time.Sleep(time.Minute)
		requireError(t, errors.New(c.client.group().Problem), "flushed writes may be missing")
		c.client.restart() // which must not pass for an orderly end
		c.network.Stall(c.client.address, false)
		time.Sleep(time.Minute)
		c.requireAllOn(c.client)
	})
}

func TestAnOrderlyStopNeedsNoPeerAfterwards(t *testing.T) {
	withCluster(t, strict, func(c *cluster) {
		c.flushIntoMemory()
		c.client.Close()
		losePower(c.client, c.server, c.cache)
		c.client.start()
		c.requireAllOn(c.client)
	})
}

func TestAnOldClientIsFencedBeforeItServes(t *testing.T) {
	withCluster(t, strict, func(c *cluster) {
		c.flushIntoMemory()
		losePower(c.client)
		_, err := c.server.Promote(c.t.Context(), "db", Promotion{Force: true})
		c.server.must(err)
		c.client.start()
		if _, err := c.client.Volume(c.t.Context(), data); !errors.Is(err, ErrFenced) || c.client.group().Role != store.Fenced {
			t.Errorf("got %v", err)
		}
	})
}

func TestBlockedFlushesWaitForTheirPeers(t *testing.T) {
	withCluster(t, settings.Changes{"ack": "memory", "when-alone": "block"}, func(c *cluster) {
		losePower(c.cache)
		time.AfterFunc(time.Minute, func() {
			if state := c.client.group().Quorum.State; state != report.Blocked {
				t.Errorf("the quorum is %s", state)
			}
			c.cache.start()
		})
		if took := c.flush(1); took < time.Minute || took > time.Minute+5*time.Second {
			t.Errorf("the flush took %v, and the peer was away for 1m", took)
		}
		time.Sleep(time.Second)
		c.requireQuorum(report.Met)
		c.requireFast("with the peer back")
	})
}

func TestPromoteRefusesToLoseFlushedWritesUnasked(t *testing.T) {
	withCluster(t, loose, func(c *cluster) {
		c.cache.options.Limits.StageMemory = 1 << 20
		c.cache.restart()
		c.server.Close()
		time.Sleep(10 * time.Second)
		c.flush(600)
		if held := c.cache.group().HeldBytes; held < 1<<19 || held > 1<<20 {
			t.Errorf("the cache server holds %d bytes", held)
		}
		losePower(c.client)
		c.server.start()
		_, err := c.server.Promote(c.t.Context(), "db", Promotion{Force: true})
		requireError(t, err, "cache:7799 knows of point", "--accept-loss")
		_, err = c.server.Promote(c.t.Context(), "db", Promotion{Force: true, AcceptLoss: true})
		c.server.must(err)
	})
}

func TestACacheServerHoldsOnlyTheOpenStages(t *testing.T) {
	withCluster(t, strict, func(c *cluster) {
		c.flushIntoMemory()
		if held := c.cache.group().HeldBytes; held < 10*block.Size {
			t.Errorf("it holds %d bytes of an open stage", held)
		}
		time.Sleep(5 * time.Second)
		if held := c.cache.group().HeldBytes + c.server.group().HeldBytes; held != 0 {
			t.Errorf("the peers hold %d bytes that are on every disk", held)
		}
		if used := c.cache.disk.Bytes("/site"); used != 0 {
			t.Errorf("it has written %d bytes to its disk", used)
		}
	})
}
