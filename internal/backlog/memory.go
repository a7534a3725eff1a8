package backlog

import "slices"

// A memory-only peer lacks nothing while it is away, as it has no volumes. Its cursor
// keeps batches only from Join to Leave.

// SetMemoryOnly records what kind of peer the cursor is for, and reports whether that
// is news. Nothing is then known of the peer's content.
func (c *Cursor) SetMemoryOnly(memoryOnly bool) (changed bool) {
	b := c.backlog
	b.mu.Update(func() {
		if changed = c.memoryOnly != memoryOnly; changed {
			c.memoryOnly, c.damage, b.unsaved = memoryOnly, "", true
			c.leave()
			b.trim()
		}
	})
	return changed
}

// joinBytes bounds what a memory-only peer is sent from the spool's disk.
const joinBytes = 16 << 20

// Join starts a memory-only peer at the batches that a mirror lacks, as flushes may be
// waiting for those: all in memory, and the newest on disk. It does nothing for another.
func (c *Cursor) Join() {
	b := c.backlog
	b.mu.Update(func() {
		if !c.memoryOnly {
			return
		}
		c.acked, c.tracked = b.last, nil
		var bytes int64
		for _, e := range slices.Backward(b.spool.entries) {
			if bytes += e.encodedBytes(); e.segment != nil && bytes > joinBytes {
				break
			}
			c.acked = e.point - 1
		}
	})
}

// Leave undoes Join.
func (c *Cursor) Leave() {
	c.backlog.mu.Update(func() {
		if c.memoryOnly {
			c.leave()
			c.backlog.trim()
		}
	})
}

func (c *Cursor) leave() { c.acked, c.tracked = 0, &tracking{unknown: true} }
