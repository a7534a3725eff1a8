package sim

import (
	"maps"
	"math/rand/v2"
	"slices"
)

const pageSize, sectorSize = 4096, 512

// page never changes once it is made. nil is a hole.
type page *[pageSize]byte

// inode is a file or a folder: what the kernel shows, and what the platter holds.
type inode struct {
	number uint64

	cached, durable map[int64]page
	// unsynced has each page's versions since the last sync, oldest first.
	unsynced          map[int64][]page
	size, durableSize int64
	reserved          int64 // the file has space up to here, holes included
	syncs             int64

	// A folder has entries, and changes to them that are each atomic.
	entries, durableEntries map[string]*inode
	changes                 []map[string]*inode
}

func (n *inode) isDir() bool { return n.entries != nil }

func (n *inode) setPage(index int64, p page) {
	put(n.cached, index, p)
	n.unsynced[index] = append(n.unsynced[index], p)
}

func put[K comparable, V comparable](m map[K]V, key K, value V) {
	var zero V
	if m[key] = value; value == zero {
		delete(m, key)
	}
}

// patch returns a copy of a page with some bytes replaced.
func patch(old page, within int64, data []byte) page {
	next := new([pageSize]byte)
	if old != nil {
		*next = *old
	}
	copy(next[within:], data)
	return next
}

func (n *inode) change(entries map[string]*inode) {
	for name, target := range entries {
		put(n.entries, name, target)
	}
	n.changes = append(n.changes, entries)
}

// settle writes some of a file's unsynced sectors to the platter, each in any of its
// versions, and forgets that the rest were waiting.
func (n *inode) settle(r *rand.Rand, survival float64) {
	for _, index := range slices.Sorted(maps.Keys(n.unsynced)) {
		versions := n.unsynced[index]
		pick := func() page {
			switch {
			case r.Float64() >= survival:
				return n.durable[index]
			case r.IntN(3) == 0:
				return versions[r.IntN(len(versions))]
			}
			return versions[len(versions)-1]
		}
		result := pick()
		if torn := r.IntN(4) == 0; torn {
			result = new([pageSize]byte)
			for offset := 0; offset < pageSize; offset += sectorSize {
				if source := pick(); source != nil {
					copy(result[offset:], source[offset:offset+sectorSize])
				}
			}
		}
		put(n.durable, index, result)
	}
	clear(n.unsynced)
}

// losePower leaves only what the platter holds, in a whole tree.
func (n *inode) losePower(r *rand.Rand, survival float64) {
	if n.isDir() {
		for _, change := range n.changes {
			if r.Float64() < survival {
				for name, target := range change {
					put(n.durableEntries, name, target)
				}
			}
		}
		n.entries, n.changes = maps.Clone(n.durableEntries), nil
		for _, name := range slices.Sorted(maps.Keys(n.entries)) {
			n.entries[name].losePower(r, survival)
		}
		return
	}
	// Writeback favours some files over others.
	n.settle(r, []float64{survival, survival, 0, 1}[r.IntN(4)])
	if r.Float64() < survival {
		n.durableSize = n.size
	}
	n.size, n.reserved = n.durableSize, min(n.reserved, n.durableSize)
	maps.DeleteFunc(n.durable, func(index int64, _ page) bool { return index*pageSize >= n.size })
	n.cached = maps.Clone(n.durable)
}

// bytes returns the space that a tree takes.
func (n *inode) bytes() int64 {
	total := max(int64(len(n.cached))*pageSize, n.reserved)
	for _, child := range n.entries {
		total += child.bytes()
	}
	return total
}
