package nbd

import (
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	// maxReaders bounds the reads that one connection has in the export at once.
	maxReaders = 32
	// readShare bounds the memory of a connection's small replies. A large reply
	// counts as just over half of it, so there is one at a time.
	readShare = 2 * maxSmallPayload
)

// readers runs a connection's reads and block status requests. While any waits,
// one more goroutine is on its way. So fast reads are served by a few goroutines
// in a row, and slow ones by many side by side.
type readers struct {
	share *semaphore.Weighted

	mu       sync.Mutex
	waiting  []request
	running  int
	starting bool // one of the running has yet to look at waiting
}

func (c *connection) startReads(requests []request) {
	if len(requests) == 0 {
		return
	}
	c.readers.mu.Lock()
	defer c.readers.mu.Unlock()
	c.readers.waiting = append(c.readers.waiting, requests...)
	c.addReader()
}

// addReader needs readers.mu.
func (c *connection) addReader() {
	if r := &c.readers; len(r.waiting) > 0 && !r.starting && r.running < maxReaders {
		r.starting = true
		r.running++
		c.helpers.Go(c.readUntilIdle)
	}
}

func (c *connection) readUntilIdle() {
	r := &c.readers
	r.mu.Lock()
	r.starting = false
	for len(r.waiting) > 0 && c.ctx.Err() == nil {
		next := r.waiting[0]
		r.waiting = slices.Delete(r.waiting, 0, 1)
		more := len(r.waiting) > 0
		c.addReader()
		r.mu.Unlock()

		if answer := c.read(next); more {
			c.sendSoon(answer)
		} else {
			c.send(answer)
		}
		r.mu.Lock()
	}
	r.running--
	r.mu.Unlock()
}

func (c *connection) read(r request) reply {
	if r.command == commandBlockStatus {
		body, err := c.blockStatus(r)
		return reply{r, c.outcome("block status", err), body}
	}
	body, err := c.borrowBody(r.Length)
	if err == nil {
		err = c.export.ReadAt(body.bytes, r.Offset)
	}
	if err != nil {
		c.repayBody(body)
		return reply{request: r, errno: c.outcome("read", err)}
	}
	return reply{request: r, body: body}
}

// borrowBody waits for memory for a reply. It fails only once the connection is dropped.
func (c *connection) borrowBody(length int64) (loan, error) {
	if err := c.readers.share.Acquire(c.ctx, shareOf(length)); err != nil {
		return loan{}, err
	}
	body, err := c.memory.borrow(c.ctx, length)
	if err != nil {
		c.readers.share.Release(shareOf(length))
	}
	return body, err
}

func (c *connection) repayBody(body loan) {
	if body.bytes != nil {
		body.repay()
		c.readers.share.Release(shareOf(int64(len(body.bytes))))
	}
}

func shareOf(length int64) int64 { return min(length, maxSmallPayload+1) }
