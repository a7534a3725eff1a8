package bucketfs

import (
	"context"
	"errors"
	"hash/crc32"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
)

// loggedBlock is a block in the log, and where to put it.
type loggedBlock struct {
	logged
	at   block.Address
	into []byte
}

// steadily repeats a read that has failed while the base changed, as the segment or the
// object that it needed may have been deleted. plan runs under mu, and returns the read.
func (f *FS) steadily(plan func(base *bucketpack.Map) func() error) error {
	for {
		f.mu.Lock()
		base := f.base
		read := plan(base)
		f.mu.Unlock()
		err := read()
		if err == nil {
			return nil
		}
		f.mu.Lock()
		changed := f.base != base
		f.mu.Unlock()
		switch {
		case f.ctx.Err() != nil:
			return context.Cause(f.ctx)
		case changed:
		case errors.Is(err, disk.ErrDamaged):
			return f.Explain(err)
		default:
			return err
		}
	}
}

// read fills whole blocks.
func (f *FS) read(into []byte, start block.Address) error {
	return f.steadily(func(base *bucketpack.Map) func() error {
		var local []loggedBlock
		var remote []bucketpack.Wanted
		for i := range len(into) / block.Size {
			at, data := start+block.Address(i), into[i*block.Size:][:block.Size]
			switch entry, found := find(f.layers, at); {
			case !found:
				remote = append(remote, bucketpack.Wanted{At: at, Into: data})
			case entry == logged{}:
				clear(data)
			default:
				local = append(local, loggedBlock{entry, at, data})
			}
		}
		return func() error {
			if err := f.readLogged(local); err != nil || len(remote) == 0 {
				return err
			}
			return base.Read(f.ctx, remote)
		}
	})
}

// readLogged reads and checks blocks. Neighbours in the log and in memory are read together.
func (f *FS) readLogged(blocks []loggedBlock) error {
	for len(blocks) > 0 {
		first, n := blocks[0], 1
		for n < len(blocks) && blocks[n].place() == first.after(n) && cap(first.into)-cap(blocks[n].into) == n*block.Size {
			n++
		}
		if err := f.log.Read(first.into[:n*block.Size], first.place()); err != nil {
			return err
		}
		for _, b := range blocks[:n] {
			if crc32.Checksum(b.into, disk.Castagnoli) != b.checksum {
				return f.log.Damaged(b.place())
			}
		}
		blocks = blocks[n:]
	}
	return nil
}

// firstRun returns the first blocks of an extent that may hold data, or an empty extent.
// Those that the log has zeroed count until it is stored.
func (f *FS) firstRun(e block.Extent) (run block.Extent, err error) {
	const longest = 1024
	if e.Empty() {
		return block.Extent{}, nil
	}
	err = f.steadily(func(base *bucketpack.Map) func() error {
		local := block.Extent{Start: e.End}
		for _, l := range f.layers {
			local.Start = min(local.Start, l.written.First(e))
		}
		for local.End = local.Start; local.End < min(e.End, local.Start+longest); local.End++ {
			if !slices.ContainsFunc(f.layers, func(l *Layer) bool { return l.written.Contains(local.End) }) {
				break
			}
		}
		return func() (err error) {
			if run = local; local.Start > e.Start {
				if run, err = base.FirstRun(f.ctx, block.Extent{Start: e.Start, End: local.Start}); run.Empty() {
					run = local
				}
			}
			return err
		}
	})
	return run, err
}
