package backlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// ErrTracked means that a mirror can no longer stream, and must catch up.
var ErrTracked = errors.New("the mirror has fallen behind the spool")

// Cursor is what one mirror lacks. One link at a time uses it. Backlog.mu guards it.
type Cursor struct {
	backlog *Backlog
	// acked is the newest point of this primary's lineage that the mirror is known to hold.
	acked     timeline.Point
	tracked   *tracking // nil while it streams
	damage    string
	refusal   Refusal
	forgotten bool
	// memoryOnly says that the peer has no volumes to keep up to date.
	memoryOnly bool
	relays     bool
}

// keepsAfter returns the point after which the mirror needs the batches, if it does.
func (c *Cursor) keepsAfter() (timeline.Point, bool) {
	if c.tracked != nil {
		return c.tracked.cut, c.tracked.spooling
	}
	return c.acked, true
}

func (c *Cursor) suspect() bool { return c.tracked != nil && c.tracked.suspect }

func (c *Cursor) stopKeeping() {
	if c.tracked != nil {
		c.tracked.spooling = false
		return
	}
	if c.memoryOnly {
		c.leave()
		return
	}
	spool := &c.backlog.spool
	c.tracked = new(tracking)
	c.tracked.since, _ = spool.lacking(c.acked)
	changed, err := spool.changedAfter(c.acked)
	if c.tracked.unknown = err != nil; err == nil {
		c.tracked.changed = *changed
	}
}

func (c *Cursor) track(sealed *store.Sealed) {
	t := c.tracked
	if t == nil || sealed.Point <= c.acked {
		return
	}
	if t.since.IsZero() {
		t.since = sealed.Opened
	}
	if t.sinceCut.IsZero() {
		t.sinceCut = sealed.Opened
	}
	if !t.unknown {
		c.backlog.site.note(&t.changed, sealed.Zeroed, sealed.Written)
	}
}

// Resume takes note of where a mirror says that it stands. It returns the last step
// of the catch-up that the mirror needs, or nothing if it can stream.
//
//	the mirror is                                      it needs
//	in the catch-up that is tracked, no further back   the rest of the set
//	in any other, or one that another history fed      a comparison
//	at a point that this primary lacks                 a comparison, if it has surrendered that point
//	at the cut of the tracked catch-up, if that is new the set
//	at or past the point from which it is tracked      the set, unless steps were acknowledged since
//	at a point that the spool reaches, and not suspect the batches after it, or with --ack memory their
//	                                                   blocks, if those are much less
//	anywhere else                                      a comparison
func (c *Cursor) Resume(mirror timeline.Position, surrendered bool) (last timeline.Step, catchUp bool) {
	b := c.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.mu.Notify()
	defer b.trim()
	head := b.store.LastReleased().Position
	forked := !head.Includes(mirror) || surrendered && !head.SamePoint(mirror)
	atPoint := !forked && !mirror.CatchingUp()

	t := c.tracked
	known, suspect := t != nil && !t.unknown, c.suspect()
	switch {
	case known && mirror.CatchingUp() && mirror.Step.CatchUp == t.step.CatchUp && mirror.Step.Number >= t.step.Number &&
		head.CouldHaveSent(mirror.Step):
		t.abandonRound()
		return mirror.Step, true
	case known && atPoint && (t.cut > c.acked && mirror.Point == t.cut || t.step.Number == 0 && mirror.Point >= c.acked):
		t.abandonRound()
		c.acked = mirror.Point
	case atPoint && !suspect && mirror.Point <= b.last && int(b.last-mirror.Point) <= len(b.spool.entries):
		if c.acked, c.tracked = mirror.Point, nil; !c.betterMerged() {
			return last, false
		}
		c.stopKeeping()
	default:
		since := c.lackingSince(mirror, head)
		if c.acked = 0; !forked {
			c.acked = mirror.Point
		}
		c.tracked = &tracking{unknown: true, suspect: suspect, since: since}
	}
	c.tracked.begin()
	return c.tracked.step, true
}

// lackingSince returns when the oldest write arrived that a mirror lacks. Where the
// cursor cannot know, that may be as early as the mirror's own point. The caller holds mu.
func (c *Cursor) lackingSince(mirror, head timeline.Position) time.Time {
	since, _ := c.lacks()
	since = cmp.Or(since, time.Now())
	followed := mirror.Point >= c.acked && head.Includes(mirror) && (c.tracked == nil || !c.tracked.unknown || c.suspect())
	if made := timeline.Past(mirror.Stamp.Time()); !followed && mirror.Point > 0 && !head.SamePoint(mirror) && made.Before(since) {
		return made
	}
	return since
}

// betterMerged reports whether a mirror has missed stages that rewrite the same blocks.
// With --ack memory each flush is a batch, so they often do. The caller holds mu.
func (c *Cursor) betterMerged() bool {
	b := c.backlog
	missed := b.spool.after(c.acked)
	if b.store.Config().Settings.Ack != settings.AckMemory || len(missed) <= store.MaxUnsynced {
		return false
	}
	var encoded int64
	for _, e := range missed {
		encoded += e.encodedBytes()
	}
	changed, err := b.spool.changedAfter(c.acked)
	return err == nil && changed.Bytes() < encoded/2
}

// Next waits for the batch after a point. The caller releases it.
func (c *Cursor) Next(ctx context.Context, after timeline.Point) (*Encoded, error) {
	e, err := c.await(ctx, after)
	if err != nil || e.segment == nil {
		return e.encoded, err
	}
	encoded, err := newEncoded(e.bytes, func(into []byte) ([]byte, error) { return e.segment.read(into, e) })
	if err == nil {
		return encoded, nil
	}
	if c.Progress().Tracked { // the segment was retired under the read
		return nil, ErrTracked
	}
	c.backlog.giveUpSpool(err)
	return nil, fmt.Errorf("reading the spool: %w", err)
}

func (c *Cursor) await(ctx context.Context, after timeline.Point) (entry, error) {
	b := c.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.mu.Await(ctx, func() bool { return c.tracked != nil || b.last > after }); err != nil {
		return entry{}, err
	}
	if c.tracked != nil {
		return entry{}, ErrTracked
	}
	e := b.spool.after(after)[0]
	if e.encoded != nil {
		e.encoded.share()
	}
	return e, nil
}

// Acked records that the mirror durably holds a batch from Next.
func (c *Cursor) Acked(point timeline.Point) {
	c.backlog.mu.Update(func() {
		if c.tracked == nil || !c.memoryOnly {
			c.acked = point
		}
		c.backlog.trim()
	})
}

// Repair makes the mirror catch up, and receive some blocks whether they changed or not.
// Its link must be opened again.
func (c *Cursor) Repair(blocks *block.Set) {
	c.backlog.mu.Update(func() {
		c.stopKeeping()
		c.backlog.trim()
		c.tracked.suspect = true
		c.tracked.changed.Merge(blocks)
		c.tracked.changed.Coarsen(c.backlog.site.SetMemory)
		if c.tracked.since.IsZero() {
			c.tracked.since = time.Now()
		}
	})
}

// NoteDamage records that the mirror is known to differ, and how. "" takes that back.
func (c *Cursor) NoteDamage(damage string) {
	b := c.backlog
	var changed bool
	if b.mu.Update(func() { c.damage, changed = damage, damage != c.damage }); changed {
		_ = b.Save() // on a full disk, the next checkpoint saves it
	}
}

// Refusal is why a mirror would not be fed. Going away does not mend it.
type Refusal struct {
	State  report.State `json:"state"`
	Reason string       `json:"reason"`
}

// NoteRefusal records why the mirror has refused. The zero value, after a welcome, takes that back.
func (c *Cursor) NoteRefusal(refusal Refusal) {
	b := c.backlog
	b.mu.Update(func() { c.refusal, b.unsaved = refusal, b.unsaved || refusal != c.refusal })
}

// NoteRelays records whether the mirror has mirrors of its own.
func (c *Cursor) NoteRelays(relays bool) {
	b := c.backlog
	b.mu.Update(func() { c.relays, b.unsaved = relays, b.unsaved || relays != c.relays })
}

// Progress says how far behind a mirror is, but for the batches that are not published.
type Progress struct {
	Point timeline.Point
	// Since is when the oldest change arrived that the mirror lacks, or zero.
	Since time.Time
	Bytes int64
	// Tracked says that it needs a catch-up, and Comparing that Bytes is not yet all of it.
	Tracked, Comparing bool
	MemoryOnly, Relays bool
	Damage             string
	Refusal            Refusal
}

// Progress returns how far behind the mirror is.
func (c *Cursor) Progress() Progress {
	c.backlog.mu.Lock()
	defer c.backlog.mu.Unlock()
	p := Progress{Point: c.acked, Damage: c.damage, Refusal: c.refusal, MemoryOnly: c.memoryOnly, Relays: c.relays}
	p.Since, p.Bytes = c.lacks()
	if t := c.tracked; t != nil {
		p.Tracked, p.Comparing = true, t.unknown || len(t.unsurveyed) > 0
	}
	return p
}

func (c *Cursor) lacks() (since time.Time, bytes int64) {
	if t := c.tracked; t != nil {
		return t.since, t.changed.Bytes() + t.round.Bytes()
	}
	return c.backlog.spool.lacking(c.acked)
}

// Await waits until the mirror holds a point, or is no longer a mirror with a disk. One that
// needs a catch-up must reach a new cut, as the point that it holds may be damaged.
func (c *Cursor) Await(ctx context.Context, point timeline.Point) error {
	b := c.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	tracked := c.tracked
	return b.mu.Await(ctx, func() bool {
		return c.forgotten || c.memoryOnly || c.acked >= point && !c.suspect() && (tracked == nil || c.tracked != tracked)
	})
}

// AtLastPoint runs hold with a snapshot of the newest published point, before another
// can be published.
func (b *Backlog) AtLastPoint(hold func(*store.Snapshot)) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	snapshot, err := b.store.Snapshot(nil)
	if err == nil {
		hold(snapshot)
	}
	return err
}
