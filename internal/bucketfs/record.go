package bucketfs

import (
	"context"
	"encoding/binary"
	"syscall"

	"rmirror/internal/block"
	"rmirror/internal/bucketlog"
	"rmirror/internal/codec"
	"rmirror/internal/disk"
)

// record is one change. In the log it is its kind (u8); start, length and size (varints);
// path and target (each a length and bytes); and for a write the blocks.
type record struct {
	kind kind
	// extent is what is written or zeroed. Otherwise its start names the file.
	extent block.Extent
	// size is what the file has at least afterwards.
	size         int64
	path, target string
	blocks       [][]byte
}

type kind byte

const (
	write kind = iota + 1
	zero
	grow
	create // a file, or with the number 0 a folder
	remove
	rename
	swap
)

const maxPath = 4096

func (r record) head() []byte {
	out := binary.AppendUvarint([]byte{byte(r.kind)}, uint64(r.extent.Start))
	out = binary.AppendUvarint(out, uint64(max(r.extent.End, r.extent.Start)-r.extent.Start))
	out = binary.AppendUvarint(out, uint64(r.size))
	return codec.AppendBytes(codec.AppendBytes(out, []byte(r.path)), []byte(r.target))
}

// apply replays a record of the log.
func (f *FS) apply(payload []byte, at bucketlog.Place) error {
	in := codec.NewReader(payload)
	r := record{kind: kind(in.Byte()), extent: block.Extent{Start: block.Address(in.Uvarint())}}
	r.extent.End, r.size = r.extent.Start+block.Address(in.Uvarint()), int64(in.Uvarint())
	r.path, r.target = string(in.Bytes(maxPath)), string(in.Bytes(maxPath))
	at.Offset += uint32(len(payload) - in.Len())
	if r.kind == write {
		r.blocks = [][]byte{in.Take(int(r.extent.Bytes()))}
	}
	if err := in.Finish(); err != nil {
		return disk.Damaged(f.Dir, "%v", err)
	}
	f.perform(r, at, checksums(r.blocks))
	return nil
}

// commit logs a change, and then makes it. The caller holds f.appending.
func (f *FS) commit(r record) error {
	if f.Mode == disk.ReadOnly {
		return syscall.EROFS
	}
	if err := context.Cause(f.ctx); err != nil {
		return err
	}
	head := r.head()
	at, err := f.log.Append(append([][]byte{head}, r.blocks...)...)
	if err != nil {
		return f.checked(err)
	}
	at.Offset += uint32(len(head))
	sums := checksums(r.blocks)
	f.mu.Lock()
	f.perform(r, at, sums)
	f.account()
	pressed := f.pressure() != Relaxed
	f.mu.Unlock()
	if pressed {
		f.Owner.Pressed()
	}
	return nil
}

// perform makes a change whose blocks are at a place. The caller holds mu.
func (f *FS) perform(r record, at bucketlog.Place, sums []uint32) {
	layer, number := f.active(), r.extent.Start.Volume()
	switch r.kind {
	case write:
		layer.write(r.extent, at, sums)
	case zero:
		layer.zero(r.extent)
	case create:
		if f.names.add(Entry{Path: r.path, Number: number}); number != 0 {
			f.names.newest = number
		}
	case remove:
		f.names.unlink(f.names.detach(r.path))
	case rename, swap:
		f.names.move(r.path, r.target, r.kind == swap)
	}
	if node := f.names.files[number]; node != nil {
		node.Size = max(node.Size, r.size)
	}
}
