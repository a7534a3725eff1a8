package site

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/keyring"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/transport"
)

// cluster is LND's three workstations: a client, a data server and a cache server.
type cluster struct {
	t                     *testing.T
	client, server, cache *machine
	network               *sim.Network
	random                *rand.ChaCha8
	// image is what the volume must hold.
	image []byte
}

const (
	lanDelay = 50 * time.Microsecond
	slowSync = 8 * time.Millisecond
)

func withCluster(t *testing.T, changes settings.Changes, test func(c *cluster)) {
	withThree(t, changes, true, []string{"server:7799", "cache:7799"}, test)
}

// withThree may give the cache a disk, and feed fewer than both.
func withThree(t *testing.T, changes settings.Changes, memoryOnly bool, mirrors []string, test func(c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t, network: sim.NewNetwork(1, lanDelay, 1<<30), random: rand.NewChaCha8([32]byte{}), image: make([]byte, 1<<20)}
		limits := DefaultLimits()
		limits.IndexBytes = 64 << 10
		options := Options{Dir: "/site", Keys: keyring.Of(transport.GenerateKey()), Threads: 1, Limits: limits, Log: slog.New(slog.DiscardHandler)}
		defer time.Sleep(time.Minute) // for links that linger
		var all []*machine
		for _, address := range []string{"client:7799", "server:7799", "cache:7799"} {
			options.MemoryOnly = memoryOnly && len(all) == 2
			m := &machine{t: t, address: address, disk: sim.NewDisk(1, slowSync), options: options, network: c.network}
			m.start()
			defer func() { m.Close() }()
			all = append(all, m)
		}
		c.client, c.server, c.cache = all[0], all[1], all[2]
		tuning := settings.Default()
		c.client.must(changes.Apply(&tuning))
		c.client.must(c.client.CreateGroup(t.Context(), "db", "", mirrors, tuning))
		c.client.must(c.client.CreateVolume(t.Context(), data, int64(len(c.image))))
		time.Sleep(10 * time.Second)
		test(c)
	})
}

// losePower ends machines at one instant, and tells their peers nothing.
func losePower(machines ...*machine) {
	for _, m := range machines {
		m.host.Kill(true)
		m.disk.Kill()
		m.disk.LosePower()
	}
	for _, m := range machines {
		m.Close()
	}
}

func (m *machine) group() report.Group { return m.Status(m.t.Context()).Groups[0] }

// flush makes flushed writes to a few blocks, and returns their mean time.
func (c *cluster) flush(count int) time.Duration {
	c.t.Helper()
	v, err := c.client.Volume(c.t.Context(), data)
	c.client.must(err)
	start := time.Now()
	for range count {
		r := block.Range{Offset: int64(c.random.Uint64()%16) * block.Size, Length: block.Size}
		content := make([]byte, block.Size)
		_, _ = c.random.Read(content)
		copy(c.image[r.Offset:], content)
		_, err := v.Apply([]block.Change{{Range: r, Data: content}})
		c.client.must(err)
		c.client.must(v.Flush())
	}
	return time.Since(start) / time.Duration(count)
}

// flushIntoMemory ends with flushed writes that the client's disk lacks.
func (c *cluster) flushIntoMemory() {
	c.t.Helper()
	synced := c.client.group().Point
	if c.flush(10); c.client.group().Point != synced {
		c.t.Fatal("the client has synced its stage already")
	}
}

func (c *cluster) requireFast(when string) {
	c.t.Helper()
	if took := c.flush(200); took > slowSync/4 {
		c.t.Errorf("%s, a flush takes %v, and a sync %v", when, took, slowSync)
	}
}

func (c *cluster) requireQuorum(want report.QuorumState) {
	c.t.Helper()
	if g := c.client.group(); g.Quorum.State != want || (len(g.Alarms()) > 0) && want == report.Met && g.Mirrors[0].InStep {
		c.t.Fatalf("the quorum is %+v, not %s, with the alarms %q", g.Quorum, want, g.Alarms())
	}
}

func (c *cluster) served(m *machine) []byte {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	v, err := m.Volume(ctx, data)
	m.must(err)
	served := make([]byte, len(c.image))
	m.must(v.ReadAt(served, 0))
	return served
}

func (c *cluster) requireAllOn(m *machine) {
	c.t.Helper()
	if !bytes.Equal(c.served(m), c.image) {
		c.t.Fatalf("%s lacks flushed writes", m.address)
	}
}

// requireMirrored checks that the data server comes to hold what the client does.
func (c *cluster) requireMirrored() {
	c.t.Helper()
	c.client.must(c.client.wait())
	results, err := c.client.Verify(c.t.Context(), "db", false, func(report.Progress) {})
	if err != nil || len(results) != 1 || results[0].DifferingBytes != 0 {
		c.t.Fatalf("verify: %+v, %v", results, err)
	}
}

func requireError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got %v, want an error with %q", err, part)
		}
	}
}
