package history

import (
	"slices"
	"sort"
	"sync"
)

// cursor walks the pairs of a run. After a failure it is at the end.
type cursor struct {
	run   *run
	cache *Cache
	page  int
	rest  []pair // of that page
	err   error
}

func (c *cursor) valid() bool { return len(c.rest) > 0 }

func (c *cursor) pair() pair { return c.rest[0] }

func (c *cursor) load(page int) {
	if c.page, c.rest = page, nil; page < c.run.pages() && c.err == nil {
		c.rest, c.err = c.run.page(page, c.cache)
	}
}

func (c *cursor) next() {
	if c.rest = c.rest[1:]; len(c.rest) == 0 {
		c.load(c.page + 1)
	}
}

// seek moves forward to the first pair that is not before a wanted one.
func (c *cursor) seek(wanted pair) {
	reaches := func() bool { return !c.valid() || c.rest[len(c.rest)-1].compare(wanted) >= 0 }
	if !c.valid() || !reaches() {
		first := c.page
		c.load(first + sort.Search(c.run.pages()-first, func(i int) bool {
			c.load(first + i)
			return reaches()
		}))
	}
	i, _ := slices.BinarySearchFunc(c.rest, wanted, pair.compare)
	c.rest = c.rest[i:]
}

// mergePairs visits the pairs of some runs in order.
func mergePairs(runs []*run, visit func(pair) error) error {
	cursors := make([]cursor, len(runs))
	for i, r := range runs {
		cursors[i].run = r
		cursors[i].load(0)
	}
	for {
		var least *cursor
		for i := range cursors {
			if c := &cursors[i]; c.err != nil {
				return c.err
			} else if c.valid() && (least == nil || c.pair().compare(least.pair()) < 0) {
				least = c
			}
		}
		if least == nil {
			return nil
		}
		if err := visit(least.pair()); err != nil {
			return err
		}
		least.next()
	}
}

// Cache holds the pages and entries that a site's views have lately read, in a fixed
// amount of memory. The zero value is ready, and it is safe for concurrent use.
type Cache struct {
	mu sync.Mutex
	// When young is full it replaces old. What is used moves back to young.
	young, old map[cacheKey]cached
	youngBytes int
}

const cacheBytes = 16 << 20

type cacheKey struct {
	file   *shared
	offset int64
}

type cached struct {
	pairs []pair
	entry *entry
	bytes int
}

func (c *Cache) get(file *shared, offset int64) (cached, bool) {
	if c == nil {
		return cached{}, false
	}
	key := cacheKey{file, offset}
	c.mu.Lock()
	value, isYoung := c.young[key]
	older, isOld := c.old[key]
	c.mu.Unlock()
	if !isYoung && isOld {
		c.put(file, offset, older)
		return older, true
	}
	return value, isYoung
}

func (c *Cache) put(file *shared, offset int64, value cached) {
	const overhead = 512
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.young == nil || c.youngBytes >= cacheBytes/2 {
		c.old, c.young, c.youngBytes = c.young, map[cacheKey]cached{}, 0
	}
	c.young[cacheKey{file, offset}] = value
	c.youngBytes += value.bytes + overhead
}
