package sim

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"syscall"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// file implements disk.File.
type file struct {
	*Process
	inode    *inode
	name     string
	writable bool
	closed   bool
}

func (f *file) do(op Operation, detail int64, effect func(n *inode) error) error {
	return f.Process.do(op, f.name, detail, func() error {
		switch {
		case f.closed:
			return fs.ErrClosed
		case op == Write && !f.writable:
			return syscall.EBADF
		}
		return effect(f.inode)
	})
}

func (f *file) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.closed = true
	return nil
}

func (f *file) ReadAt(into []byte, offset int64) (count int, err error) {
	err = f.do(Read, offset, func(n *inode) error {
		count = int(max(0, min(int64(len(into)), n.size-offset)))
		clear(into[:count])
		for done := int64(0); done < int64(count); done += pageSize - (offset+done)%pageSize {
			if p := n.cached[(offset+done)/pageSize]; p != nil {
				copy(into[done:count], p[(offset+done)%pageSize:])
			}
		}
		return nil
	})
	if err == nil && count < len(into) {
		err = io.EOF
	}
	return count, err
}

func (f *file) Write(offset int64, pieces ...[]byte) error {
	data := bytes.Join(pieces, nil)
	return f.do(Write, offset, func(n *inode) error {
		for len(data) > 0 {
			index, within := offset/pageSize, offset%pageSize
			if f.disk.full && n.cached[index] == nil && index*pageSize >= n.reserved {
				return syscall.ENOSPC
			}
			length := min(int64(len(data)), pageSize-within)
			n.setPage(index, patch(n.cached[index], within, data[:length]))
			data, offset = data[length:], offset+length
			n.size = max(n.size, offset)
		}
		return nil
	})
}

func (f *file) Zero(r block.Range) error {
	return f.do(Write, r.Offset, func(n *inode) error {
		// A page that a failed sync left on the platter alone must go too.
		for _, pages := range []map[int64]page{maps.Clone(n.cached), n.durable} {
			for index := range pages {
				switch start, end := max(r.Offset, index*pageSize), min(r.End(), (index+1)*pageSize); {
				case end-start == pageSize:
					n.setPage(index, nil)
				case end > start:
					n.setPage(index, patch(n.cached[index], start%pageSize, make([]byte, end-start)))
				}
			}
		}
		return nil
	})
}

func (f *file) Reserve(r block.Range) error {
	return f.do(Write, r.Offset, func(n *inode) error {
		if f.disk.full && r.End() > n.reserved {
			return syscall.ENOSPC
		}
		n.size, n.reserved = max(n.size, r.End()), max(n.reserved, r.End())
		return nil
	})
}

func (f *file) Grow(size int64) error {
	return f.do(Write, size, func(n *inode) error {
		n.size = max(n.size, size)
		return nil
	})
}

func (f *file) SeekData(offset int64) (start int64, err error) {
	start = disk.NoData
	err = f.do(Read, offset, func(n *inode) error {
		for index := range n.cached {
			if index >= offset/pageSize {
				start = min(start, max(offset, index*pageSize))
			}
		}
		return nil
	})
	return start, err
}

func (f *file) SeekHole(offset int64) (end int64, err error) {
	err = f.do(Read, offset, func(n *inode) error {
		index := offset/pageSize + 1
		for n.cached[index] != nil {
			index++
		}
		end = index * pageSize
		return nil
	})
	return end, err
}

func (f *file) StartWriteback(block.Range) {}

func (f *file) Info() (info disk.Info, err error) {
	err = f.do(Read, 0, func(n *inode) error {
		info.Size = n.size
		return nil
	})
	return info, err
}

// Sync covers what was written before the call, and nothing that is written during it.
func (f *file) Sync() error {
	d, n := f.disk, f.inode
	d.mu.Lock()
	n.syncs++
	covered, size, number := maps.Clone(n.unsynced), n.size, n.syncs
	d.mu.Unlock()
	err := f.do(Sync, int64(n.number), func(*inode) error {
		if number != n.syncs { // they overlap, so this one takes all
			covered, size = maps.Clone(n.unsynced), n.size
		}
		for index, versions := range covered {
			if count := min(len(versions), len(n.unsynced[index])); count > 0 {
				put(n.durable, index, n.unsynced[index][count-1])
				if n.unsynced[index] = n.unsynced[index][count:]; len(n.unsynced[index]) == 0 {
					delete(n.unsynced, index)
				}
			}
		}
		n.durableSize = size
		return nil
	})
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil && d.process == f.Process && !f.closed {
		n.settle(chance(d.seed, n.number), 0.3)
	}
	return asSyncError(err)
}

func asSyncError(err error) error {
	if err != nil {
		return fmt.Errorf("%w: %w", disk.ErrSync, err)
	}
	return nil
}
