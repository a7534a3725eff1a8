// Package backlog is the remote queue of a primary or a relay: for each mirror, what it lacks.
//
// A mirror that streams lacks a run of batches. Those are kept once for all mirrors,
// in memory and then in the spool. When the spool is full, the mirror furthest behind
// is tracked instead, as a set of changed blocks, until it has caught up.
//
// The saved backlog covers every batch up to the store's checkpoint. Later ones are
// published again when the journal is replayed.
package backlog

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// maxEntries bounds the spool's index, at about 16 MiB.
const maxEntries = 1 << 17

// Site is what the backlogs of one site share.
type Site struct {
	FS disk.FS
	// Memory bounds the encoded batches that are in memory, of all groups.
	Memory int64
	// SetMemory bounds one set of blocks. Past it, the set names more than has changed.
	SetMemory int

	used atomic.Int64
}

// note adds a batch's changes to a set.
func (s *Site) note(set *block.Set, zeroed, written []block.Extent) {
	set.Add(zeroed...)
	set.Add(written...)
	set.Coarsen(s.SetMemory)
}

// owner tells a backlog from one that the site kept in another role.
type owner struct {
	// Term is a primary's, and Relay a relay's.
	Term  timeline.Term `json:"term,omitempty"`
	Relay timeline.ID   `json:"relay,omitempty"`
}

// feeds reports whether the batch that led to a position is the owner's to send.
func (o owner) feeds(after timeline.Position) bool { return o.Relay != 0 || after.Term() == o.Term }

// Backlog is one group's backlog. It is safe for concurrent use.
//
// Turns are taken in the order saving, publishing; then mu, and then the store's own.
type Backlog struct {
	site    *Site
	store   *store.Store
	log     *slog.Logger
	dir     string
	owner   owner
	janitor sync.WaitGroup

	saving monitor.Turn
	file   disk.StateFile[saved]
	// publishing is needed to add entries, to write segments, and to cut at the last point.
	publishing monitor.Turn

	mu      monitor.Monitor
	spool   spool
	cursors map[string]*Cursor
	// last is the newest point published, and through the newest that a save covers.
	last, through timeline.Point
	unsaved       bool // a catch-up has made progress
}

// Close stops the backlog, after its store has ended.
func (b *Backlog) Close() {
	b.janitor.Wait()
	b.saving.Take() // a checkpoint may still be saving, and must not find the spool emptied
	defer b.saving.Done()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.spool.trim(b.last)
	for _, s := range b.spool.retired {
		s.file.Close()
	}
}

// Cursor returns a mirror's cursor. Nothing is known of a new one's content.
func (b *Backlog) Cursor(address string) *Cursor {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cursors[address] == nil {
		b.cursors[address] = &Cursor{backlog: b, tracked: &tracking{unknown: true, since: time.Now()}}
	}
	return b.cursors[address]
}

// KeepOnly drops the cursors of all but some mirrors.
func (b *Backlog) KeepOnly(mirrors []string) {
	b.mu.Update(func() {
		for address, c := range b.cursors {
			if c.forgotten = !slices.Contains(mirrors, address); c.forgotten {
				delete(b.cursors, address)
			}
		}
		b.trim()
	})
}

// floor returns the point after which batches must be kept, if any must.
func (b *Backlog) floor() (floor timeline.Point, found bool) {
	for _, c := range b.cursors {
		if after, keeps := c.keepsAfter(); keeps && (!found || after < floor) {
			floor, found = after, true
		}
	}
	return floor, found
}

func (b *Backlog) trim() {
	floor, found := b.floor()
	if !found {
		floor = b.last
	}
	b.spool.trim(floor)
}

// Publish adds the store's next batch to the backlog, and releases it.
// It calls encode only if some mirror can stream the batch.
func (b *Backlog) Publish(sealed *store.Sealed, encode func(into []byte) ([]byte, error)) error {
	b.publishing.Take()
	defer b.publishing.Done()

	b.mu.Lock()
	// Replay also brings batches from before the promotion, and ones that were saved.
	known := !b.owner.feeds(sealed.State().Position) || sealed.Point <= b.last
	floor, wanted := b.floor()
	b.mu.Unlock()
	if known {
		b.store.Release(sealed)
		return nil
	}

	e := entry{point: sealed.Point, opened: sealed.Opened, bytes: sealed.Bytes()}
	if wanted = wanted && floor < e.point && !sealed.Foreign; wanted {
		var err error
		if e.encoded, err = newEncoded(e.bytes, encode); err != nil {
			return err
		}
	}
	b.mu.Update(func() {
		if wanted {
			b.spool.add(e)
		} else {
			b.overflow(e.point - 1) // nobody can stream past a batch that is not kept
		}
		for _, c := range b.cursors {
			c.track(sealed)
		}
		b.last = e.point
		b.trim()
		// Within mu, so that whoever finds a block in a set reads the batch that put it there.
		b.store.Release(sealed)
	})
	b.spill(func(entry) bool {
		return b.spool.memory > b.site.Memory*3/4 || b.site.used.Load() > b.site.Memory || len(b.spool.entries) > maxEntries
	})
	return nil
}

// Restart begins anew at a point that no published batch led to, as after a relay's own
// catch-up, and releases the step that led there. The step may have been a repair, so even
// a mirror at that point is compared. No link may be using a cursor.
func (b *Backlog) Restart(step *store.Sealed) {
	for _, address := range b.store.Config().Mirrors {
		b.Cursor(address)
	}
	b.publishing.Take()
	defer b.publishing.Done()
	b.mu.Update(func() {
		for _, c := range b.cursors {
			since, _ := c.lacks()
			c.acked, c.tracked = 0, &tracking{unknown: true, suspect: true, since: cmp.Or(since, time.Now())}
		}
		b.trim()
		b.last = step.State().Position.Point
		b.through = b.last
		b.store.Release(step)
	})
}

// Everywhere returns the newest point that no mirror lacks which could use a batch.
func (b *Backlog) Everywhere() timeline.Point {
	b.mu.Lock()
	defer b.mu.Unlock()
	point := b.last
	for _, c := range b.cursors {
		if !c.memoryOnly && (c.tracked == nil || c.acked > 0) {
			point = min(point, c.acked)
		}
	}
	return point
}

// overflow stops keeping batches for the mirrors that need those after a point or
// earlier, and tracks those mirrors instead. The caller holds mu.
func (b *Backlog) overflow(upTo timeline.Point) {
	for _, c := range b.cursors {
		if after, keeps := c.keepsAfter(); keeps && after <= upTo {
			c.stopKeeping()
		}
	}
	b.trim()
	b.mu.Notify()
}

// spill moves the oldest batches from memory to the spool while more holds. The
// caller holds publishing. more runs under mu.
func (b *Backlog) spill(more func(oldest entry) bool) {
	limit := b.store.Config().Settings.SpoolSize
	for {
		b.mu.Lock()
		e, found := b.spool.oldestInMemory()
		if !found || !more(e) {
			b.mu.Unlock()
			return
		}
		if b.spool.diskBytes()+recordSize+int64(len(e.encoded.Bytes)) > limit || len(b.spool.entries) > maxEntries {
			b.overflow(b.spool.entries[0].point - 1)
			b.mu.Unlock()
			continue
		}
		target := b.spool.writable(limit / 16)
		e.encoded.share() // an ack may drop the entry during the write
		b.mu.Unlock()
		if err := b.write(e, target); err != nil {
			b.giveUpSpool(err)
		}
	}
}

func (b *Backlog) write(e entry, target *segment) (err error) {
	defer e.encoded.Release()
	if target == nil {
		if target, err = createSegment(b.site.FS, b.dir); err != nil {
			return err
		}
		b.mu.Update(func() { b.spool.begin(target) })
	}
	outline, err := target.write(e)
	b.mu.Update(func() {
		if err == nil {
			b.spool.moved(e, target, outline)
		}
		b.spool.writing = false
		b.trim()
	})
	return err
}

// giveUpSpool tracks every mirror that is behind. Nothing is lost but time.
func (b *Backlog) giveUpSpool(cause error) {
	b.log.Warn("the spool is unusable; mirrors that are behind will catch up from the volumes", "error", cause)
	b.mu.Update(func() { b.overflow(b.last - 1) })
}
