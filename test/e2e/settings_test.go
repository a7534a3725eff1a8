package e2e

import (
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

func TestSettingsChangeUnderLoad(t *testing.T) {
	t.Parallel()
	p, l := newPair(t, mib), newLedger(t, mib, "db/data")
	stop := l.start(p.a, time.Millisecond)
	for _, change := range [][]string{
		{"--pipeline", "serial", "--compress", "lz4", "--delta", "xor"},
		{"--pipeline", "threaded", "--compress", "zstd", "--delta", "deep"},
		{"--pipeline", "fine", "--compress", "none", "--delta", "off", "--batching", "best-effort"},
		{"--pipeline", "hybrid", "--coalesce=false", "--max-iops", "500", "--bwlimit", "100Mbit"},
		{"--coalesce", "--max-iops", "none", "--bwlimit", "none", "--batching", "adaptive", "--spool-size", "0"},
		{"--rpo", "5s", "--when-behind", "throttle", "--alpha", "0.2", "--beta", "0.9", "--spool-size", "8M"},
		{"--min-interval", "2ms", "--max-interval", "50ms", "--compress", "auto", "--delta", "auto"},
	} {
		before := p.a.Group("db").Settings
		p.a.Run(append([]string{"vgchange", "db"}, change...)...)
		if p.a.Group("db").Settings == before {
			t.Fatalf("%v changed nothing", change)
		}
		l.awaitWrites(30)
		answered := l.answered.Load()
		p.a.Wait("db")
		if count, _ := l.restored(p.b); count < answered {
			t.Fatalf("after %v, wait returned with %d writes of %d on the mirror", change, count, answered)
		}
	}
	check(t, stop())

	settings := p.a.Group("db").Settings
	rig.Eventually(t, func() error {
		return unless(p.b.Group("db").Settings == settings, "the mirror's settings are not %+v", settings)
	})
	p.a.Kill()
	p.a.Start()
	p.a.Wait("db")
	if now := p.a.Group("db").Settings; now != settings {
		t.Errorf("a restart turned the settings %+v into %+v", settings, now)
	}
	l.requireAllOn(p.b)
}

// requireAtMost checks an amount against a rate. Limiters allow a short burst, and
// a slow machine can only make the rate lower.
func requireAtMost(t *testing.T, what string, amount int64, since time.Time, perSecond float64) {
	t.Helper()
	const burst = 100 * time.Millisecond
	took := time.Since(since)
	if float64(amount) > perSecond*(took+burst).Seconds() {
		t.Errorf("%d %s in %v, with a limit of %v a second", amount, what, took, perSecond)
	}
	t.Logf("%.0f %s a second, with a limit of %.0f", float64(amount)/took.Seconds(), what, perSecond)
}

func TestBwlimitCapsTheStreamAndCatchUp(t *testing.T) {
	t.Parallel()
	for name, spool := range map[string]string{"stream": "1G", "catch-up": "0"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, image := newPair(t, mib, "--bwlimit", "4Mbit", "--spool-size", spool), noise(1, mib)
			p.cut()
			write(t, p.a, "db/data", 0, image)
			flushBacklog(p.a)
			start := time.Now()
			sent := p.cost(p.mend)
			requireAtMost(t, "bytes", sent, start, 4e6/8)
			requireBetween(t, "sent", sent, mib, 2*mib)
			p.requireMirrored(image)
		})
	}
}

func TestMaxIOPSCapsTheWriters(t *testing.T) {
	t.Parallel()
	p, l := newPair(t, mib, "--max-iops", "50"), newLedger(t, mib, "db/data")
	start := time.Now()
	check(t, l.write(p.a, func() bool { return l.answered.Load() < 100 }))
	requireAtMost(t, "writes", 100, start, 50)
	p.a.Wait("db")
	l.requireAllOn(p.b)
}

func TestOverwritesAreDroppedUnlessCoalescingIsOff(t *testing.T) {
	t.Parallel()
	const writes = 100
	p := newPair(t, blockSize, "--rpo", "1m", "--min-interval", "30s")
	client := p.a.Dial("db/data")
	overwrite := func(seed uint64) (points int, sent int64) {
		before := p.a.Group("db").Point
		sent = p.cost(func() {
			for i := range uint64(writes) {
				_, err := client.WriteAt(noise(seed+i, blockSize), 0)
				check(t, err)
			}
		})
		p.requireMirrored(noise(seed+writes-1, blockSize))
		return int(p.b.Group("db").Point - before), sent
	}
	_, sent := overwrite(0)
	requireBetween(t, "100 overwrites, coalesced", sent, blockSize, writes*blockSize/2)

	p.a.Run("vgchange", "--coalesce=false", "db")
	points, sent := overwrite(writes)
	requireBetween(t, "100 overwrites, kept", sent, writes*blockSize, 2*writes*blockSize)
	if points != writes {
		t.Errorf("%d writes made %d points", writes, points)
	}
}

func TestStatusReportsTheTrueLagAndCheckAlarmsOnIt(t *testing.T) {
	t.Parallel()
	p := newPair(t, mib, "--rpo", "200ms")
	p.a.Run("status", "--check")
	p.cut()
	p.a.Run("status", "--check") // it is away, but lacks nothing

	began := time.Now()
	write(t, p.a, "db/data", 0, noise(1, blockSize))
	answered := time.Now()
	awaitMirror(t, p.a, "a missed RPO", func(m report.Mirror) bool { return m.LagSeconds > 0.5 })
	write(t, p.a, "db/data", blockSize, noise(2, blockSize)) // a newer write must not hide the older
	least, m, most := time.Since(answered), p.mirror(), time.Since(began)
	if m.LagSeconds < least.Seconds() || m.LagSeconds > most.Seconds() || m.PendingBytes != 2*blockSize {
		t.Errorf("two blocks are pending, for %v to %v, and status says %+v", least, most, m)
	}
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "db", p.link.Address, "past the RPO of 200ms")
	requireContains(t, p.a.Run("status"), "PROBLEM", "disconnected")

	p.a.Kill()
	p.a.Start()
	awaitRole(t, p.a, "primary")
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "past the RPO")

	p.mend()
	p.settle()
	p.a.Run("status", "--check")
	if m := p.mirror(); m.LagSeconds != 0 || m.PendingBytes != 0 {
		t.Errorf("nothing is pending, and status says %+v", m)
	}
	p.a.Stop()
	requireFailure(t, p.a.Try("status", "--check"), exitFailed, "no daemon is running")
}

// A busy machine can stretch the lag, so this bounds the backlog instead: a writer that
// is not held back gets the whole of its data ahead of the link.
func TestThrottleKeepsWritersCloseToASlowLink(t *testing.T) {
	t.Parallel()
	const rate, total = 512 * kib, 3 * mib
	p, l := newPair(t, 16*mib, "--when-behind", "throttle", "--rpo", "1s"), newLedger(t, 16*mib, "db/data")
	p.link.Set(rig.Shape{BytesPerSecond: rate, Delay: 10 * time.Millisecond})
	l.dense = true
	var worst report.Mirror
	start, sentBefore := time.Now(), p.link.Bytes()
	for l.bytes.Load() < total {
		l.writeBytes(p.a, 64*kib)
		worst.LagSeconds = max(worst.LagSeconds, p.mirror().LagSeconds)
		worst.PendingBytes = max(worst.PendingBytes, l.bytes.Load()-(p.link.Bytes()-sentBefore))
	}
	t.Logf("worst lag %.2f s, with writers at %.0f%% of the link", worst.LagSeconds, 100*total/time.Since(start).Seconds()/rate)
	requireBetween(t, "the most that writers were ahead", worst.PendingBytes, 0, 2*rate)
	p.a.Wait("db")
	l.requireAllOn(p.b)
}

func TestThrottleStopsWritersWhileTheMirrorIsAway(t *testing.T) {
	t.Parallel()
	p, l := newPair(t, mib, "--when-behind", "throttle", "--rpo", "200ms"), newLedger(t, mib, "db/data")
	p.cut()
	stop := l.start(p.a, time.Millisecond)
	awaitMirror(t, p.a, "a missed RPO", func(m report.Mirror) bool { return m.LagSeconds > 0.5 })
	answered := l.answered.Load()
	awaitMirror(t, p.a, "a longer lag", func(m report.Mirror) bool { return m.LagSeconds > 1.5 })
	if now := l.answered.Load(); now > answered+1 {
		t.Errorf("%d writes were answered past the RPO", now-answered)
	}
	p.a.Run("vgchange", "--when-behind", "lag", "db")
	l.awaitWrites(20)
	check(t, stop())
}
