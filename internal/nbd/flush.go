package nbd

import "sync"

// flusher runs one Flush at a time for a connection. The requests that gather
// meanwhile share the next.
type flusher struct {
	mu      sync.Mutex
	waiting []request
	running bool
}

func (c *connection) startFlushes(requests []request) {
	if len(requests) == 0 {
		return
	}
	f := &c.flusher
	f.mu.Lock()
	defer f.mu.Unlock()
	f.waiting = append(f.waiting, requests...)
	if !f.running {
		f.running = true
		c.helpers.Go(c.flushUntilIdle)
	}
}

func (c *connection) flushUntilIdle() {
	for c.ctx.Err() == nil {
		replies := c.flusher.next()
		if len(replies) == 0 {
			return
		}
		verdict := c.outcome("flush", c.export.Flush())
		for i := range replies {
			replies[i].errno = verdict
		}
		c.send(replies...)
	}
}

// next returns a reply for each waiting request. If there is none, the flusher has stopped.
func (f *flusher) next() []reply {
	f.mu.Lock()
	defer f.mu.Unlock()
	replies := make([]reply, len(f.waiting))
	for i, r := range f.waiting {
		replies[i].request = r
	}
	f.waiting, f.running = f.waiting[:0], len(replies) > 0
	return replies
}
