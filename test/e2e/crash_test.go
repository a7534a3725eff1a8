package e2e

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"rmirror/internal/report"
)

func TestKillingEitherDaemonLeavesAPrefixAndLosesNoAnsweredWrite(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string][]string{
		"defaults":          nil,
		"serial, xor":       {"--pipeline", "serial", "--delta", "xor"},
		"fine, no spool":    {"--pipeline", "fine", "--spool-size", "0"},
		"threaded, deep":    {"--pipeline", "threaded", "--delta", "deep", "--compress", "lz4"},
		"every write apart": {"--coalesce=false"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, mib, settings...)
			p.addVolume("log", mib)
			l := newLedger(t, mib, "db/data", "db/log")
			random := rand.New(rand.NewPCG(l.seed, 0))
			var held uint64
			for round := range 6 {
				stop := l.start(p.a, 200*time.Microsecond)
				l.awaitWrites(1 + random.Uint64N(150))
				acknowledged := p.mirror().Point
				time.Sleep(time.Duration(random.Int64N(int64(20 * time.Millisecond)))) // only moves the moment of the kill

				victim := p.a
				if round%2 == 1 {
					victim = p.b
				}
				victim.Kill()
				if err := stop(); victim == p.b {
					check(t, err)
				}
				count, point := l.restored(p.b)
				if count < held || point < acknowledged {
					t.Fatalf("the mirror had %d writes and acknowledged point %d, and now has %d at point %d", held, acknowledged, count, point)
				}
				if held = count; round == 1 {
					flushBacklog(p.a) // so that a later kill may find the spool or a catch-up in use
				}
				victim.Start()
				l.resume(p.a)
			}
			p.a.Wait("db")
			l.requireAllOn(p.b)
		})
	}
}

func TestStoppingADaemonUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	p, l := newPair(t, mib), newLedger(t, mib, "db/data")
	stop := l.start(p.a, time.Millisecond)
	l.awaitWrites(50)
	p.b.Stop()
	l.awaitWrites(50)
	p.a.Stop()
	_ = stop() // the client may have been cut off
	if count, _ := l.restored(p.a); count < l.answered.Load() {
		t.Fatalf("the stopped primary restores %d writes of %d", count, l.answered.Load())
	}
	p.a.Start()
	p.b.Start()
	l.resume(p.a)
	p.a.Wait("db")
	l.requireAllOn(p.b)
}

func TestRestartingAnIdleMirrorRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	p := newPair(t, mib)
	for range 5 {
		p.b.Stop()
		p.awaitState(report.Disconnected, "")
		p.b.Start()
		p.settle()
	}
	if log := p.a.Log(); strings.Contains(log, "mirror failed") {
		t.Error("the primary took an orderly stop for a failure")
	}
}
