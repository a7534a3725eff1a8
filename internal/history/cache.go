package history

import "sync"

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
