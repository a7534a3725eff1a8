package history

import (
	"slices"
	"sort"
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
