package batch

import (
	"sync"
	"sync/atomic"
)

// crew does one job for each part of a batch, on the caller's goroutine and
// perhaps on others. Jobs start in order, and every job runs, so a job may wait
// for an earlier one without risk of deadlock.
type crew struct {
	next atomic.Int64
	done []chan struct{} // each closed by the goroutine that ran that job; nil if the caller works alone
}

// maxExtraWorkers bounds the goroutines of all crews together, and so their
// working memory. A crew that finds none to spare goes on with fewer.
const maxExtraWorkers = 12

var extraWorkers atomic.Int64

func hireWorker() bool {
	if extraWorkers.Add(1) > maxExtraWorkers {
		extraWorkers.Add(-1)
		return false
	}
	return true
}

// run calls job for every part, on up to workers goroutines, and waits for them.
func (c *crew) run(parts, workers int, job func(part int)) {
	if min(parts, workers) <= 1 {
		for part := range parts {
			job(part)
		}
		return
	}
	c.done = make([]chan struct{}, parts)
	for part := range c.done {
		c.done[part] = make(chan struct{})
	}
	work := func() {
		for part := int(c.next.Add(1) - 1); part < parts; part = int(c.next.Add(1) - 1) {
			job(part)
			close(c.done[part])
		}
	}
	var extra sync.WaitGroup
	for n := 1; n < min(parts, workers) && hireWorker(); n++ {
		extra.Go(func() {
			defer extraWorkers.Add(-1)
			work()
		})
	}
	work()
	extra.Wait()
}

// await returns once an earlier part's job has ended.
func (c *crew) await(part int) {
	if c.done != nil && part >= 0 {
		<-c.done[part]
	}
}
