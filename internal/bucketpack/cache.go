package bucketpack

import (
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// maxChunks bounds the memory of a cache. A larger one has larger chunks.
const maxChunks = 1 << 16

// Cache keeps chunks of objects, as they are stored, in the slots of one file. It is
// empty at each start, and safe for concurrent use.
//
// Nothing in it is trusted: a slot may be reused while it is read, and the disk may
// fail. Whatever then fails its check is fetched again.
type Cache struct {
	file       disk.File
	chunkBytes int64
	slots      int64
	chunks     *lru[chunkID, int64]

	mu    sync.Mutex
	fresh int64 // the slots from here on have never been used
	free  []int64
}

type chunkID struct {
	object ObjectID
	number int64
}

// OpenCache returns a cache of at most size bytes, in chunks of at least chunkBytes.
func OpenCache(fsys disk.FS, path string, size, chunkBytes int64) (*Cache, error) {
	if err := fsys.Remove(path); err != nil {
		return nil, err
	}
	file, err := fsys.Open(path, disk.Create)
	if err != nil {
		return nil, err
	}
	chunkBytes = max(chunkBytes, block.RoundUp(size/maxChunks))
	slots := size / chunkBytes
	return &Cache{file: file, chunkBytes: chunkBytes, slots: slots, chunks: newLRU[chunkID, int64](int(slots))}, nil
}

// Close closes the file.
func (c *Cache) Close() { c.file.Close() }

// read fills the start of into from one object, and returns how far it came.
func (c *Cache) read(id ObjectID, into []byte, offset int64) (done int64) {
	for done < int64(len(into)) {
		at := offset + done
		slot, found := c.chunks.get(chunkID{id, at / c.chunkBytes})
		piece := into[done:min(int64(len(into)), done+c.chunkBytes-at%c.chunkBytes)]
		if !found {
			break
		}
		if n, _ := c.file.ReadAt(piece, slot*c.chunkBytes+at%c.chunkBytes); n < len(piece) {
			break
		}
		done += int64(len(piece))
	}
	return done
}

// widen rounds a range of an object out to chunks. It reads ahead as far as the
// chunks before it are present, so that a scan takes ever longer steps.
func (c *Cache) widen(id ObjectID, r block.Range, size int64) block.Range {
	const mostAhead = 2 << 20
	first, end := r.Offset/c.chunkBytes, (r.End()+c.chunkBytes-1)/c.chunkBytes
	for behind := int64(1); behind <= min(first, mostAhead/c.chunkBytes, c.slots/8); behind++ {
		if _, found := c.chunks.get(chunkID{id, first - behind}); !found {
			break
		}
		end++
	}
	return block.Range{Offset: first * c.chunkBytes, Length: min(size, end*c.chunkBytes) - first*c.chunkBytes}
}

// keep takes chunks of an object, from the start of one on. Only its last may be short.
func (c *Cache) keep(id ObjectID, data []byte, offset int64) {
	for done := int64(0); done < int64(len(data)); done += c.chunkBytes {
		slot, found := c.takeSlot()
		if !found {
			return
		}
		err := c.file.Write(slot*c.chunkBytes, data[done:min(int64(len(data)), done+c.chunkBytes)])
		if err != nil || !c.chunks.add(chunkID{id, (offset + done) / c.chunkBytes}, slot, 1) {
			c.mu.Lock()
			c.free = append(c.free, slot)
			c.mu.Unlock()
		}
	}
}

func (c *Cache) takeSlot() (slot int64, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if last := len(c.free) - 1; last >= 0 {
		slot, c.free = c.free[last], c.free[:last]
		return slot, true
	}
	if c.fresh < c.slots {
		c.fresh++
		return c.fresh - 1, true
	}
	return c.chunks.evict()
}
