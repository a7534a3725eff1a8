package e2e

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/test/rig"
)

func TestVerifyRaisesNoFalseAlarmUnderWrites(t *testing.T) {
	t.Parallel()
	p, l := newPair(t, 2*mib), newLedger(t, 2*mib, "db/data", "db/log")
	p.addVolume("log", 2*mib)
	stop := l.start(p.a, 500*time.Microsecond)
	for range 8 {
		l.awaitWrites(30)
		requireContains(t, p.a.Run("verify", "db"), "identical")
	}
	check(t, stop())
}

func TestVerifyFindsOneFlippedByteAndRepairsOnlyItsBlock(t *testing.T) {
	t.Parallel()
	const size, damaged = 16 * mib, 5*mib + 3*blockSize
	p, image := newFilledPair(t, size)
	rot(t, p.b, damaged+1234)
	p.settle()

	result := p.a.Try("verify", "--json", "db")
	requireFailure(t, result, exitProblem, "differs", "verify --repair")
	var verified control.Verified
	check(t, json.Unmarshal([]byte(result.Stdout), &verified))
	want := []report.Difference{{Volume: "data", Offset: damaged, Length: blockSize}}
	if got := verified.Mirrors[0].Differences; !slices.Equal(got, want) {
		t.Fatalf("verify found %+v, not %+v", got, want)
	}
	requireFailure(t, p.a.Try("status", "--check"), exitProblem, "damaged")

	comparing := p.cost(func() { p.a.Try("verify", "db") })
	requireBetween(t, "comparing 16 MiB", comparing, 1, size/100)
	repairing := p.cost(func() { requireContains(t, p.a.Run("verify", "--repair", "db"), "Repaired") })
	requireBetween(t, "repairing, beyond comparing", repairing-comparing, blockSize, 2*blockSize-1)
	p.a.Run("verify", "db")
	p.a.Run("status", "--check")
	p.requireMirrored(image)
}

func TestADeltaAgainstADamagedBlockIsReportedAndNeverCommitted(t *testing.T) {
	t.Parallel()
	const source = 256 * kib
	// Each edit makes a write that is best sent in terms of the block at source.
	for delta, edit := range map[string]func(image []byte) (offset int64, data []byte){
		"xor":  func([]byte) (int64, []byte) { return source + 10, []byte("a small edit") },
		"deep": func(image []byte) (int64, []byte) { return 700 * kib, slices.Clone(image[source-8*kib+77:][:32*kib]) },
	} {
		t.Run(delta, func(t *testing.T) {
			t.Parallel()
			p, image := newFilledPair(t, mib, "--delta", delta)
			rot(t, p.b, source+2000)
			p.settle()
			before, _ := restore(t, p.b, "db/data")

			// The allowance is enough for the delta, and less than the block that repairs it.
			p.link.Allow(blockSize / 2)
			offset, data := edit(image)
			patch(t, p.a, image, offset, data)
			awaitMirror(t, p.a, "a report of damage", func(m report.Mirror) bool { return m.Damage != "" })
			requireFailure(t, p.a.Try("status", "--check"), exitProblem, "damaged", "verify --repair")
			if held, _ := restore(t, p.b, "db/data"); !bytes.Equal(held, before) && !bytes.Equal(held, image) {
				t.Fatal("the mirror holds neither its old point nor the new one")
			}

			p.link.Allow(rig.Unlimited)
			p.requireMirrored(image)
			p.a.Run("verify", "db")
			p.a.Run("status", "--check")
		})
	}
}

// damageJournal kills a site of a pair, and flips a byte in the middle of the synced
// records that it must replay. Those writes also go into image.
func (p *pair) damageJournal(s *rig.Site, image []byte) {
	p.t.Helper()
	folder := s.Group("db").Path
	state, journal := filepath.Join(folder, "state"), filepath.Join(folder, "journal")
	checkpoint := must(os.ReadFile(state))
	for i := range int64(3) {
		patch(p.t, p.a, image, i*blockSize, noise(uint64(201+i), blockSize))
		p.a.Wait("db")
	}
	s.Kill()
	check(p.t, os.WriteFile(state, checkpoint, 0o600)) // in case a checkpoint came before the kill
	middle := bytes.Index(must(os.ReadFile(journal)), noise(202, blockSize))
	if middle < 0 {
		p.t.Fatal("the journal lacks a write")
	}
	flipByte(p.t, journal, int64(middle)+100)
}

func TestDamageInTheMiddleOfAJournalIsReportedNeverSkipped(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"primary", "mirror"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			p, image := newFilledPair(t, mib)
			sick, healthy := p.a, p.b
			if victim == "mirror" {
				sick, healthy = p.b, p.a
			}
			p.damageJournal(sick, image)
			out := filepath.Join(t.TempDir(), "out")
			requireFailure(t, sick.Try("restore", "-o", out, "db/data"), exitFailed, "journal", "damaged")

			sick.Start()
			awaitProblem(t, sick, "damaged")
			requireFailure(t, sick.Try("status", "--check"), exitProblem, "journal", "damaged")
			requireFailure(t, sick.Try("restore", "-o", out, "db/data"), exitFailed, "journal", "damaged")
			if _, err := dial(sick, "db/data"); err == nil {
				t.Error("a damaged group is served")
			}
			if victim == "mirror" {
				p.awaitState(report.Failed, "damaged")
			}
			requireRestores(t, healthy, "db/data", image)
			sick.Run("vgcreate", "another")
		})
	}
}
