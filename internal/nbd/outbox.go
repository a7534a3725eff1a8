package nbd

import (
	"net"
	"sync"
)

// maxUnanswered bounds the requests of one connection that have been taken and
// not yet answered. The client's next ones wait in its socket.
const maxUnanswered = 3 * maxRound

// outbox writes a connection's replies. One goroutine at a time is the sender,
// and it writes all that have gathered with one system call.
type outbox struct {
	mu         sync.Mutex
	waiting    []reply
	sending    bool
	unanswered int
	abandoned  bool
	answered   sync.Cond // unanswered fell, or abandoned became true

	// The sender owns the rest.
	spare   []reply
	headers []byte
	vector  net.Buffers
	unsent  net.Buffers
}

// send queues replies. If there is no sender, the caller writes them itself.
func (c *connection) send(replies ...reply) {
	if len(replies) > 0 && c.outbox.queue(replies) && c.sendWaiting() {
		c.helpers.Go(c.sendUntilIdle)
	}
}

// sendSoon leaves a reply to another goroutine, so that more may join it.
func (c *connection) sendSoon(r reply) {
	if c.outbox.queue([]reply{r}) {
		c.helpers.Go(c.sendUntilIdle)
	}
}

// queue reports whether the caller has become the sender.
func (o *outbox) queue(replies []reply) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting = append(o.waiting, replies...)
	wasIdle := !o.sending
	o.sending = true
	return wasIdle
}

func (c *connection) sendUntilIdle() {
	for c.sendWaiting() {
	}
}

// sendWaiting writes the waiting replies, or discards them if the connection has
// been dropped. It reports whether more came, so that the caller is still the sender.
func (c *connection) sendWaiting() (more bool) {
	o := &c.outbox
	o.mu.Lock()
	replies := o.waiting
	o.waiting = o.spare[:0]
	o.mu.Unlock()

	if c.ctx.Err() == nil {
		if err := c.write(replies); err != nil {
			c.drop(err)
		}
	}
	for i := range replies {
		c.repayBody(replies[i].body)
	}
	o.spare = replies

	o.mu.Lock()
	defer o.mu.Unlock()
	o.unanswered -= len(replies)
	o.answered.Signal()
	o.sending = len(o.waiting) > 0
	return o.sending
}

func (c *connection) write(replies []reply) error {
	o := &c.outbox
	o.headers, o.vector = o.headers[:0], o.vector[:0]
	start := 0 // of the headers that are not yet in the vector
	for i := range replies {
		o.headers = replies[i].appendHeader(o.headers, c.agreed)
		if body := replies[i].body.bytes; body != nil {
			o.vector = append(o.vector, o.headers[start:], body)
			start = len(o.headers)
		}
	}
	if start < len(o.headers) {
		o.vector = append(o.vector, o.headers[start:])
	}
	o.unsent = o.vector
	return c.memory.transfer(c.ctx, c.socket.SetWriteDeadline, func() (int64, error) {
		return o.unsent.WriteTo(c.socket)
	})
}

// expect counts requests that will each be given one reply.
func (o *outbox) expect(requests int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.unanswered += requests
}

// awaitAtMost waits until few enough requests are unanswered, or none ever will be.
func (o *outbox) awaitAtMost(unanswered int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.unanswered > unanswered && !o.abandoned {
		o.answered.Wait()
	}
}

func (o *outbox) abandon() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.abandoned = true
	o.answered.Signal()
}
