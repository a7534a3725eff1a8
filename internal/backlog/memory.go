package backlog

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

// Join starts a memory-only peer at the oldest batch in memory, which a mirror may lack.
// It does nothing for another.
func (c *Cursor) Join() {
	b := c.backlog
	b.mu.Update(func() {
		if !c.memoryOnly {
			return
		}
		c.acked, c.tracked = b.last, nil
		if oldest, found := b.spool.oldestInMemory(); found {
			c.acked = oldest.point - 1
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
