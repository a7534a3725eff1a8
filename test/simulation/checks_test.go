package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/sim"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// excused reports whether a fault explains why a point could not be read just now.
func excused(err error) bool {
	return errors.Is(err, sim.ErrKilled) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) ||
		errors.Is(err, store.ErrClosed) || errors.Is(err, store.ErrNoVolume) || errors.Is(err, disk.ErrSync) ||
		errors.Is(err, objectstore.ErrUnavailable)
}

func (w *world) checkMirror() {
	n := oneOf(w, w.mirrors()...)
	w.noteAcks()
	restored, at, err := n.restore("")
	w.requirePoint(n, restored, at, err)
	w.checkDiverged(n)
}

// noteAcks remembers the points that the primary believes its mirrors to hold.
func (w *world) noteAcks() {
	epochBegan := timeline.Point(0)
	status := w.primary.status()
	if config, _, err := store.Peek(w.primary.fs, groupDir); err == nil {
		epochBegan = config.First
	}
	for m := range report.Walk(status.Mirrors) {
		for _, n := range w.nodes {
			if n.address == m.Address && epochBegan > 0 && m.Point >= epochBegan {
				n.acked = max(n.acked, m.Point)
			}
		}
	}
}

// requirePoint is promise 1, and promise 2 for what a mirror has acknowledged.
func (w *world) requirePoint(n *node, restored content, at timeline.Position, err error) {
	noPoint := errors.Is(err, store.ErrNoPoint) || err != nil && strings.Contains(err.Error(), "there is no group")
	if err != nil {
		if firstCopy := noPoint && !n.ready() && n.diverged == nil; !excused(err) && !firstCopy {
			w.violated(1, "%s has no point to restore: %v", n.address, err)
		}
		return
	}
	w.notePoint(n, at, restored.fingerprint())
	place := w.primary.own.find(restored)
	w.logf("%s restores point %d, state %d", n.address, at.Point, place)
	switch {
	case n.diverged != nil && n.acked == 0 && n.atLeast == 0 && restored.fingerprint() == n.diverged.fingerprint():
	case n.strayed && place < 0 && w.abandoned[restored.fingerprint()]:
	case place < 0:
		w.violated(1, "point %d of %s is no state that its primary has passed through", at.Point, n.address)
	case place < n.atLeast:
		w.violated(2, "%s is back at state %d, after wait returned for %d", n.address, place, n.atLeast)
	case at.Point < n.acked && !n.strayed:
		w.violated(2, "%s is back at point %d, after it acknowledged %d", n.address, at.Point, n.acked)
	}
}

// checkSlowRestore reads a point only after the group has moved on.
func (w *world) checkSlowRestore() {
	n := oneOf(w, w.mirrors()...)
	if !n.up() || n.status().Problem != "" {
		return
	}
	c, err := n.site.OpenCopy(context.Background(), group, "")
	if err != nil {
		w.requirePoint(n, nil, timeline.Position{}, err)
		return
	}
	defer c.Close()
	for range 3 {
		w.write()
		time.Sleep(50 * time.Millisecond)
	}
	restored, err := readCopy(c)
	w.requirePoint(n, restored, c.Position, err)
}

// checkDiverged is promise 6, after demote --force.
func (w *world) checkDiverged(n *node) {
	if n.diverged == nil {
		return
	}
	kept, at, err := n.restore(point.Diverged)
	if err == nil && at.Stamp > n.divergedAt.Stamp && w.abandoned[kept.fingerprint()] {
		n.diverged, n.divergedAt = kept, at // it has since kept another by itself
	}
	if err != nil && !excused(err) || err == nil && kept.fingerprint() != n.diverged.fingerprint() {
		w.violated(6, "%s has lost its diverged point: %v", n.address, err)
	}
}

// checkBounds is promise 4, for the disk. A spool that is given up is deleted only
// once that is saved, so a second one may have begun.
func (w *world) checkBounds() {
	const slack = 256 << 10
	for _, n := range w.nodes {
		if used := n.disk.Bytes(groupDir + "/journal"); used > n.limits.Store.JournalBytes+block.Size {
			w.violated(4, "the journal of %s takes %d bytes", n.address, used)
		}
		if used := n.disk.Bytes(groupDir + "/history"); used > 2*n.limits.Store.History.Bytes+2*slack {
			w.violated(4, "the history of %s takes %d bytes", n.address, used)
		}
		if used := n.disk.Bytes(groupDir + "/backlog"); used > 2*maxSpool+slack {
			w.violated(4, "the backlog of %s takes %d bytes", n.address, used)
		}
	}
}

func (w *world) wait() { _ = w.waitFor(oneOf(w, 50*time.Millisecond, 2*time.Second)) }

func (w *world) waitFor(limit time.Duration) error {
	if !w.settle(w.primary) {
		return errors.New("the primary is not ready")
	}
	ctx, cancel := within(limit)
	defer cancel()
	h := w.primary.own
	_, err := w.primary.site.Wait(ctx, group)
	w.logf("waited for state %d: %v", h.answered, err)
	if err == nil {
		h.flushed, h.synced = h.answered, h.answered
		for _, n := range w.mirrors() {
			n.atLeast = h.answered
			if n.strayed {
				n.strayed, n.acked = false, min(n.acked, 1)
			}
		}
	}
	return err
}

// verifyInBackground checks that verify raises no false alarm, whatever goes on.
func (w *world) verifyInBackground() {
	if !w.primary.up() {
		return
	}
	s := w.primary.site
	w.background.Go(func() {
		ctx, cancel := within(time.Minute)
		defer cancel()
		results, _ := s.Verify(ctx, group, false, func(report.Progress) {})
		for _, result := range results {
			if result.DifferingBytes > 0 {
				w.violated(1, "verify finds a difference: %+v", result)
			}
		}
	})
}

// converge ends all faults, and checks that every site then comes to hold the same.
func (w *world) converge() {
	w.healAll()
	w.eventually("waiting for the mirrors", func() error {
		w.answerStatus(w.primary)
		return w.waitFor(time.Minute)
	})
	for _, n := range w.mirrors() {
		restored, _, err := n.restore("")
		if err != nil || restored.fingerprint() != w.primary.own.now.fingerprint() {
			w.violated(1, "%s differs from its primary after wait, in the blocks %v: %v", n.address, restored.differences(w.primary.own.now), err)
		}
	}
}

// rot is promise 5: a bit flips in a mirror's image, and new writes copy from that block.
func (w *world) rot() {
	w.converge()
	w.background.Wait()
	n, now := oneOf(w, w.mirrors()...), w.primary.own.now
	if len(now) == 0 || len(n.status().Diverged) > 0 || w.relayed() {
		return
	}
	n.stop() // which leaves nothing in the journal to mend it
	name := oneOf(w, now.names()...)
	path, offset := n.imagePath(name), w.Int64N(int64(len(now[name])))
	w.rotten.Store(true)
	n.disk.Rot(path, offset)
	n.window.spoiled = true
	w.logf("%s rots at %d of %s", n.address, offset, name)
	n.start()

	start := offset &^ (block.Size - 1)
	if source := now[name][start:]; len(source) >= 3*block.Size {
		w.copyWithin(name, block.Change{Range: block.Range{Offset: start + 2*block.Size, Length: block.Size}, Data: bytes.Clone(source[:block.Size])})
	}
	w.eventually("waiting after rot", func() error { return w.waitFor(time.Minute) })
	restored, _, err := n.restore("")
	if err == nil {
		restored[name][offset] = w.primary.own.now[name][offset]
	}
	if err != nil || restored.fingerprint() != w.primary.own.now.fingerprint() {
		w.violated(5, "the damage on %s has spread: %v", n.address, err)
	}
	w.eventually("repairing", func() error {
		results, err := w.primary.site.Verify(context.Background(), group, true, func(report.Progress) {})
		for _, result := range results {
			if result.DifferingBytes > block.Size {
				w.violated(5, "verify finds more than the one block: %+v", result)
			}
		}
		return err
	})
	w.converge()
	w.rotten.Store(false)
}

func (w *world) copyWithin(name string, change block.Change) {
	w.eventually("writing after rot", func() error {
		if !w.settle(w.primary) {
			return errors.New("the primary is not ready")
		}
		v, err := w.primary.site.Volume(context.Background(), site.Name{Group: group, Volume: name})
		if err != nil {
			return err
		}
		h := w.primary.own
		h.propose(func(c content) { c.apply(name, change) })
		_, err = v.Apply([]block.Change{change})
		if h.inDoubt = err != nil; err == nil {
			h.answered = h.last()
		}
		return err
	})
}

// imagePath finds a volume's image on a node that is stopped.
func (n *node) imagePath(name string) string {
	st, err := store.Inspect(&store.Site{FS: n.disk.Start(), Limits: n.limits.Store}, groupDir)
	if err != nil {
		n.world.violated(2, "%s cannot be read after an orderly stop: %v", n.address, err)
	}
	defer st.Close()
	v, _ := st.Head().Layout.ByName(name)
	if adopted := st.Adopted(v.ID); adopted != "" {
		return adopted
	}
	return fmt.Sprintf("%s/volumes/%d.img", groupDir, v.ID)
}
