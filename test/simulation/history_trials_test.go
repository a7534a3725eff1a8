package simulation

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"rmirror/internal/disk"
	undo "rmirror/internal/history"
	"rmirror/internal/sim"
	"rmirror/internal/site"
)

const historyDir = groupDir + "/history"

// trial leads one mirror through a series of faults that chance would seldom line up. Its
// journal is not trimmed meanwhile, so each start replays batches that the images may hold.
type trial struct {
	*world
	n *node
}

func (w *world) historyTrial() {
	w.converge()
	t := trial{w, oneOf(w, w.mirrors()...)}
	if t.n.window.spoiled || len(w.primary.own.now) == 0 {
		return
	}
	usual := t.n.limits.Store
	t.n.limits.Store.CheckpointEvery = time.Hour
	t.restartWith(endless)
	t.advance()
	s := oneOf(w, step{name: "interrupt a sync", run: t.interruptSync}, step{name: "switch off", run: t.switchOff}, step{name: "expire", run: t.expire},
		step{name: "rot the end", run: t.rotTheEnd}, step{name: "open during a sync", run: t.openDuringSync})
	w.logf("trial of %s: %s", t.n.address, s.name)
	s.run()
	t.n.limits.Store.CheckpointEvery = usual.CheckpointEvery
	t.restartWith(usual.History)
}

// stop ends the daemon in order, and gives it other limits for its next start.
func (t trial) stop(limits undo.Limits) {
	if t.n.up() {
		t.n.stop()
	}
	t.n.limits.Store.History, t.n.window.oldest = limits, 0
}

func (t trial) restartWith(limits undo.Limits) {
	t.stop(limits)
	t.converge()
}

// advance has a write applied, and returns the point before it. That is read while it is the
// newest, so no cache has the entries that lead back to it.
func (t trial) advance() (string, content) {
	restored, at, err := t.n.restore("")
	if err == nil {
		t.notePoint(t.n, at, restored.fingerprint())
	}
	t.write()
	_ = t.waitFor(20 * time.Second) // a trap may have ended the mirror
	time.Sleep(200 * time.Millisecond)
	return fmt.Sprint(at.Point), restored
}

func (t trial) killAtSync(path string, skip int) {
	t.n.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: path, Skip: skip, Spring: func() error {
		t.n.crash(false)
		return nil
	}})
}

// interruptSync leaves entries that only the page cache has, and cuts the power once the next start relies on them.
func (t trial) interruptSync() {
	if t.IntN(2) == 0 {
		t.killAtSync(".log", 0)
	} else {
		t.n.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: ".log", Spring: func() error { return syscall.EIO }})
	}
	t.advance()
	t.converge()
	t.advance()
	t.n.crash(true)
	t.converge()
	t.checkPastOf(t.n)
}

// switchOff applies a batch without a record. Power loss must not bring back a log that seems to lead to it.
func (t trial) switchOff() {
	if t.stop(undo.Limits{}); t.IntN(2) == 0 {
		t.killAtSync("voucher", t.IntN(2)) // that of the start, or the one after it
		t.n.start()
		time.Sleep(time.Second)
	}
	t.converge()
	before, _ := t.advance()
	t.n.crash(true)
	t.restartWith(endless)
	t.restorePast(t.n, before)
}

// expire lets segments leave the window under an open point, which keeps only the oldest past a crash.
func (t trial) expire() {
	const window = time.Minute
	t.restartWith(undo.Limits{Window: window, Bytes: endless.Bytes})
	before, want := t.advance()
	open, err := t.n.site.OpenCopy(context.Background(), group, before)
	if err != nil {
		return
	}
	defer open.Close()
	for _, pause := range []time.Duration{window / 8, window / 2} {
		time.Sleep(pause)
		t.advance()
	}
	time.Sleep(window * 3 / 4)
	t.requireIntact(open, want)
	t.advance() // its new segment syncs the folder
	t.n.crash(true)
	t.checkPastOf(t.n)
}

const applierDelay = 3 * time.Second

// delayApplier makes the next sync of the undo log slow.
func (n *node) delayApplier() {
	n.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: ".log", Spring: func() error {
		time.Sleep(applierDelay)
		return nil
	}})
}

// openDuringSync opens a point while the applier is between its record of a batch and the images.
func (t trial) openDuringSync() {
	before, want := t.advance()
	t.n.delayApplier()
	t.advance()
	if open, err := t.n.site.OpenCopy(context.Background(), group, before); err == nil {
		defer open.Close()
		time.Sleep(applierDelay)
		t.requireIntact(open, want)
	}
}

func (t trial) requireIntact(open *site.Copy, want content) {
	if got, err := readCopy(open); err != nil && !excused(err) || err == nil && got.fingerprint() != want.fingerprint() {
		t.violated(pastPromise, "the open point %d of %s has not held still: %v", open.Position.Point, t.n.address, err)
	}
}

// rotTheEnd damages the newest entry, whose batch is in the images and still in the journal.
func (t trial) rotTheEnd() {
	before, _ := t.advance()
	t.n.crash(false)
	t.stop(endless)
	path, size, err := newestSegment(t.n.disk.Start())
	if err != nil || size == 0 {
		return
	}
	t.n.disk.Rot(path, size-1)
	t.converge()
	t.n.stop()
	c, err := site.OpenStoppedCopy(t.n.disk.Start(), siteDir, group, before)
	if err == nil {
		var restored content
		if restored, err = readCopy(c); err == nil {
			t.notePoint(t.n, c.Position, restored.fingerprint())
		}
		c.Close()
	}
	if t.logf("%s restores %s: %v", t.n.address, before, err); err != nil && !errors.Is(err, disk.ErrDamaged) && !errors.Is(err, undo.ErrNoSuchPoint) {
		t.violated(pastPromise, "%s cannot restore %s: %v", t.n.address, before, err)
	}
	t.restartWith(undo.Limits{}) // which ends the damage
}

func newestSegment(files disk.FS) (path string, size int64, err error) {
	names, err := files.List(historyDir)
	if err != nil {
		return "", 0, err
	}
	for _, name := range names {
		if strings.HasSuffix(name, ".log") {
			path = max(path, historyDir+"/"+name)
		}
	}
	file, err := files.Open(path, disk.ReadOnly)
	if err != nil {
		return "", 0, err
	}
	defer file.Close()
	info, err := file.Info()
	return path, info.Size, err
}
