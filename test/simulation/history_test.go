package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"rmirror/internal/block"
	undo "rmirror/internal/history"
	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/sim"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// pastPromise stands in a verdict for the promise of history: each point in the window
// restores as it was, and none leaves the window early.
const pastPromise = 8

// past is what the reference knows of points. A number and a stamp name one for ever.
type past struct {
	known map[report.Moment]fingerprint
	marks int
}

// window is what the reference knows of a node's history.
type window struct {
	// oldest is a point that it must still have, or 0.
	oldest timeline.Point
	// spoiled says that a bit has flipped in an image, from which its points are rebuilt.
	spoiled bool
}

var endless = undo.Limits{Window: 1000 * time.Hour, Bytes: 1 << 30}

func (w *world) randomHistoryLimits() undo.Limits {
	return oneOf(w, undo.Limits{}, endless, endless, endless, undo.Limits{Window: time.Hour, Bytes: 256 << 10}, undo.Limits{Window: 5 * time.Second, Bytes: 1 << 30})
}

func (w *world) historySteps() []step {
	return []step{
		{"mark", 4, w.mark}, {"restore the past", 8, w.checkPast}, {"drill", 2, w.drill}, {"rewind", 1, w.rewind}, {"history fault", 3, w.historyFault},
		{"history trial", 3, w.historyTrial},
	}
}

// notePoint requires a point to be the same whenever, and wherever, it is read.
func (w *world) notePoint(n *node, at timeline.Position, state fingerprint) {
	moment := report.MomentOf(at.Point, at.Stamp)
	if was, known := w.past.known[moment]; known && was != state && !n.window.spoiled {
		w.violated(pastPromise, "point %d of %s is not as it was", at.Point, n.address)
	}
	if w.past.known == nil {
		w.past.known = map[report.Moment]fingerprint{}
	}
	if !n.window.spoiled {
		w.past.known[moment] = state
	}
}

func (w *world) mark() {
	if !w.settle(w.primary) {
		return
	}
	w.past.marks++
	at, err := w.primary.site.Mark(context.Background(), group, fmt.Sprint("m", w.past.marks))
	if w.logf("marked point %d: %v", at.Point, err); err == nil {
		w.notePoint(w.primary, at, w.primary.own.now.fingerprint())
	}
}

// listHistory lists a mirror's points, if it has the present primary's and can be trusted with them.
func (w *world) listHistory(n *node) (h report.History, ok bool) {
	if w.noteAcks(); !n.ready() || n.window.spoiled {
		return h, false
	}
	if n.strayed {
		n.window.oldest = 0
	}
	var err error
	period := site.Period{Rows: 2, Check: func(report.Progress) {}}
	if n.up() {
		ctx, cancel := within(time.Minute)
		defer cancel()
		h, err = n.site.History(ctx, group, period)
	} else {
		h, err = site.StoppedHistory(context.Background(), n.disk.Start(), siteDir, group, period)
	}
	switch {
	case err != nil && excused(err):
		return h, false
	case err != nil || h.Damage != "":
		w.violated(pastPromise, "%s cannot list its history: %v%s", n.address, err, h.Damage)
	case n.window.oldest != 0 && h.Oldest.Point > n.window.oldest:
		w.violated(pastPromise, "the history of %s begins at point %d, and had %d", n.address, h.Oldest.Point, n.window.oldest)
	case n.limits.Store.History == endless && h.Bytes > 0 && n.up() && n.status().Problem == "" && !n.status().CatchingUp:
		// In a catch-up the oldest may be the held point, which a history that a crash kept from beginning lacks.
		n.window.oldest = h.Oldest.Point
	}
	return h, true
}

// randomPoint names a point that a history lists, and favours the newest, which faults have just been near.
func (w *world) randomPoint(h report.History) string {
	if len(h.Marks) > 0 && w.IntN(3) == 0 {
		if mark := oneOf(w, h.Marks...); !strings.HasPrefix(mark.Name, point.Diverged) {
			return mark.Name
		}
	}
	number := h.Newest.Point - timeline.Point(w.Uint64N(min(uint64(h.Newest.Point-h.Oldest.Point)+1, oneOf[uint64](w, 8, 1000))))
	for _, gap := range h.Gaps {
		if gap.After.Point < number && number < gap.Before.Point {
			number = gap.After.Point
		}
	}
	return fmt.Sprint(number)
}

// unavailable reports whether a fault, or pruning, explains why a listed point could not be opened.
func (n *node) unavailable(err error) bool {
	return excused(err) || errors.Is(err, undo.ErrNoSuchPoint) && (n.window.oldest == 0 || !n.up())
}

func (w *world) restorePast(n *node, point string) (content, bool) {
	restored, at, err := n.restore(point)
	w.logf("%s restores %s as point %d: %v", n.address, point, at.Point, err)
	if err != nil {
		if !n.unavailable(err) {
			w.violated(pastPromise, "%s cannot restore %s: %v", n.address, point, err)
		}
		return nil, false
	}
	if w.primary.own.find(restored) < 0 && !w.abandoned[restored.fingerprint()] {
		w.violated(pastPromise, "point %d of %s is no state that the group has passed through", at.Point, n.address)
	}
	w.notePoint(n, at, restored.fingerprint())
	return restored, true
}

func (w *world) checkPast() { w.checkPastOf(oneOf(w, w.mirrors()...)) }

func (w *world) checkPastOf(n *node) {
	if h, ok := w.listHistory(n); ok {
		w.restorePast(n, w.randomPoint(h))
		w.restorePast(n, fmt.Sprint(h.Oldest.Point))
	}
}

// historyFault aims at the gaps between the syncs of the log and the writes to the images.
func (w *world) historyFault() {
	n := oneOf(w, w.mirrors()...)
	w.checkPastOf(n)
	w.doubleFaultOn(n, oneOf(w, sim.Sync, sim.Sync, sim.SyncDir, sim.Write), oneOf(w, ".log", ".log", "history", "volumes"))
	if !n.up() {
		n.start()
	}
	w.checkPastOf(n)
}

// drill writes to a snapshot while the group moves on. The other checks find a write that leaks.
func (w *world) drill() {
	n := oneOf(w, w.mirrors()...)
	h, ok := w.listHistory(n)
	if !ok || !n.up() {
		return
	}
	point := w.randomPoint(h)
	want, ok := w.restorePast(n, point)
	if !ok || len(want) == 0 || !n.up() || n.status().Problem != "" {
		return
	}
	ctx, s, origin, name := context.Background(), n.site, oneOf(w, want.names()...), site.Name{Group: group, Volume: "drill"}
	if _, err := s.CreateSnapshots(ctx, group, point, []site.NewSnapshot{{Name: name.Volume, Origin: origin}}); err != nil {
		if !n.unavailable(err) && !strings.Contains(err.Error(), "is not available") {
			w.violated(pastPromise, "%s cannot open %s: %v", n.address, point, err)
		}
		return
	}
	defer func() { _ = s.RemoveVolume(ctx, name) }() // it goes with the group anyway
	snapshot, err := s.Snapshot(ctx, name)
	for i := 0; i < 4 && err == nil; i++ {
		change := w.randomChange(want, origin)
		want.apply(origin, change)
		_, err = snapshot.Apply([]block.Change{change})
		w.write()
		time.Sleep(30 * time.Millisecond)
	}
	got := make([]byte, len(want[origin]))
	if err == nil && snapshot.ReadAt(got, 0) == nil && !bytes.Equal(got, want[origin]) {
		w.violated(pastPromise, "a snapshot of %s on %s reads wrongly", point, n.address)
	}
}

// rewind is a failover to an earlier point. Whatever cuts it short, nothing half rolled back is ever a point.
func (w *world) rewind() {
	old, heir := w.primary, oneOf(w, w.mirrors()...)
	if w.IntN(4) > 0 { // or few would find a mirror that is fit for it
		w.converge()
	}
	h, ok := w.listHistory(heir)
	if !ok || w.throttled || heir.window.oldest == 0 {
		return
	}
	point := w.randomPoint(h)
	want, ok := w.restorePast(heir, point)
	if !ok {
		return
	}
	w.dropDiverged()
	heir.delayApplier()
	w.write()
	_ = w.waitFor(applierDelay / 2)
	if w.IntN(2) == 0 {
		w.setTrapOn(heir)
	}
	w.insist(heir, "promoting at "+point, func(s *site.Site) error {
		if status := heir.status(); status.Role == store.Primary && status.Point > 0 {
			return nil
		}
		_, err := s.Promote(context.Background(), group, site.Promotion{Force: true, At: point})
		if err != nil {
			w.restorePast(heir, "")
		}
		return err
	})
	w.takeOver(heir, 0)
	if !maps.EqualFunc(heir.own.now, want, bytes.Equal) {
		w.violated(pastPromise, "%s was not promoted at %s", heir.address, point)
	}
	// The states that were undone stay in the lineage, and other mirrors may be at one.
	heir.own.states = append(slices.Clone(old.own.states), want.fingerprint())
	heir.own.answered, heir.own.flushed, heir.own.synced = heir.own.last(), heir.own.last(), heir.own.last()
	w.abandon(old.own)
	w.reunite()
}
