package bucketfs

import (
	"io"
	"io/fs"
	"sync/atomic"
	"syscall"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// file implements disk.File.
type file struct {
	fs                 *FS
	inode              *inode
	name               string
	writable, measured bool
	closed             atomic.Bool
}

func (h *file) Close() error {
	if h.closed.Swap(true) {
		return fs.ErrClosed
	}
	f := h.fs
	f.mu.Lock()
	defer f.mu.Unlock()
	if h.inode.users--; h.inode.Path == "" && f.names.dropUnused() {
		f.active().unlogged = true
	}
	return nil
}

func (h *file) Info() (disk.Info, error) {
	if h.closed.Load() {
		return disk.Info{}, fs.ErrClosed
	}
	h.fs.mu.Lock()
	defer h.fs.mu.Unlock()
	return disk.Info{Size: h.inode.Size}, nil
}

// whileOpen discards the result of a read if the file was closed meanwhile, as its blocks may have gone.
func (h *file) whileOpen(err error) error {
	if h.closed.Load() {
		return fs.ErrClosed
	}
	return err
}

func (h *file) ReadAt(into []byte, offset int64) (int, error) {
	info, err := h.Info()
	if err != nil {
		return 0, err
	}
	count := max(0, min(int64(len(into)), info.Size-offset))
	if e := block.Span(h.inode.Number, offset, count); e.Bytes() == count {
		err = h.fs.read(into[:count], e.Start)
	} else if count > 0 {
		whole := make([]byte, e.Bytes())
		err = h.fs.read(whole, e.Start)
		copy(into[:count], whole[offset%block.Size:])
	}
	switch err = h.whileOpen(err); {
	case err != nil:
		return 0, err
	case count < int64(len(into)):
		return int(count), io.EOF
	}
	return int(count), nil
}

// change runs something that commits records, as the only one that does.
func (h *file) change(end int64, commit func() error) error {
	h.fs.appending.Take()
	defer h.fs.appending.Done()
	switch {
	case h.closed.Load():
		return fs.ErrClosed
	case !h.writable:
		return failure("write", h.name, syscall.EBADF)
	case end > block.MaxVolumeSize:
		return failure("write", h.name, syscall.EFBIG)
	}
	return failure("write", h.name, commit())
}

func (h *file) Write(offset int64, pieces ...[]byte) error {
	most := max(block.RoundUp(h.fs.Share.least()), block.Size)
	for rest := append([][]byte(nil), pieces...); len(rest) > 0; {
		var some [][]byte
		r := block.Range{Offset: offset}
		for limit := most - offset%block.Size; len(rest) > 0 && r.Length < limit; {
			n := min(int64(len(rest[0])), limit-r.Length)
			some, r.Length = append(some, rest[0][:n]), r.Length+n
			if rest[0] = rest[0][n:]; len(rest[0]) == 0 {
				rest = rest[1:]
			}
		}
		if r.Length == 0 {
			break
		}
		if err := h.fs.awaitRoom(); err != nil {
			return err
		}
		if err := h.change(r.End(), func() error { return h.write(r, some) }); err != nil {
			return err
		}
		offset = r.End()
	}
	return nil
}

// write commits the pieces that fill a range, with what is around them in its first and last blocks.
func (h *file) write(r block.Range, pieces [][]byte) error {
	e := block.Span(h.inode.Number, r.Offset, r.Length)
	before, after := make([]byte, r.Offset%block.Size), make([]byte, block.RoundUp(r.End())-r.End())
	if len(before) > 0 {
		if err := disk.ReadPadded(h, before, e.Start.Offset()); err != nil {
			return err
		}
	}
	if len(after) > 0 {
		if err := disk.ReadPadded(h, after, r.End()); err != nil {
			return err
		}
	}
	err := h.fs.commit(record{kind: write, extent: e, size: r.End(), blocks: append(append([][]byte{before}, pieces...), after)})
	if err == nil && h.measured {
		h.fs.Written(e)
	}
	return err
}

func (h *file) Zero(r block.Range) error {
	if err := h.fs.awaitRoom(); err != nil {
		return err
	}
	return h.change(0, func() error {
		info, _ := h.Info()
		end := min(r.End(), info.Size)
		if r.Offset >= end {
			return nil
		}
		inner := block.Range{Offset: min(block.RoundUp(r.Offset), end)}
		inner.Length = max(0, end&^(block.Size-1)-inner.Offset)
		for _, edge := range []block.Range{{Offset: r.Offset, Length: inner.Offset - r.Offset}, {Offset: inner.End(), Length: end - inner.End()}} {
			if edge.Length > 0 {
				if err := h.write(edge, [][]byte{make([]byte, edge.Length)}); err != nil {
					return err
				}
			}
		}
		if inner.Length == 0 {
			return nil
		}
		return h.fs.commit(record{kind: zero, extent: block.Span(h.inode.Number, inner.Offset, inner.Length)})
	})
}

// Reserve cannot promise room, as every write takes new space in the log.
func (h *file) Reserve(r block.Range) error { return h.Grow(r.End()) }

func (h *file) Grow(size int64) error {
	return h.change(size, func() error {
		if info, _ := h.Info(); info.Size >= size {
			return nil
		}
		return h.fs.commit(record{kind: grow, extent: block.Extent{Start: block.At(h.inode.Number, 0)}, size: size})
	})
}

// from returns the blocks of the file from an offset on.
func (h *file) from(offset int64) block.Extent {
	info, _ := h.Info()
	return block.Extent{Start: block.At(h.inode.Number, offset), End: block.At(h.inode.Number, block.RoundUp(info.Size))}
}

func (h *file) SeekData(offset int64) (int64, error) {
	run, err := h.fs.firstRun(h.from(offset))
	if err = h.whileOpen(err); err != nil || run.Empty() {
		return disk.NoData, err
	}
	return max(offset, run.Start.Offset()), nil
}

func (h *file) SeekHole(offset int64) (int64, error) {
	e, _ := h.from(offset).Cut(16 << 20)
	run, err := h.fs.firstRun(e)
	if run.Empty() || run.Start > e.Start { // it has become a hole since it was found
		return offset + 1, h.whileOpen(err)
	}
	return run.End.Offset(), h.whileOpen(err)
}

func (h *file) StartWriteback(block.Range) {}

func (h *file) Sync() error { return h.whileOpen(h.fs.Sync()) }
