package history

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/delta"
)

// Change is a batch that is about to be applied.
type Change struct {
	Head
	Batch           *batch.Batch
	Written, Zeroed []block.Extent
	// Before reads the state that the batch is applied to, whose volumes are in Layout.
	Before block.View
	Layout block.Layout
}

// target is an extent that a batch changes: to data, or else to zeroes.
type target struct {
	block.Extent
	written bool
}

func (c *Change) targets() []target {
	targets := make([]target, 0, len(c.Written))
	for _, e := range c.Written {
		targets = append(targets, target{e, true})
	}
	var zeroed block.Set
	zeroed.Add(c.Zeroed...)
	if c.Events != nil {
		for _, id := range c.Events.Released {
			zeroed.Add(block.Span(id, 0, block.MaxVolumeSize))
		}
	}
	zeroed.Remove(c.Written...)
	for e := range zeroed.All() {
		targets = append(targets, target{e, false})
	}
	slices.SortFunc(targets, func(a, b target) int { return cmp.Compare(a.Start, b.Start) })
	return targets
}

// undoer turns a change into entries. It is the working memory for one at a time.
type undoer struct {
	*Change
	emit  func(*entry) error
	entry entry

	old     [64 * block.Size]byte
	next    [block.Size]byte
	payload [maxPayloadBlocks * block.Size]byte
	slots   int
	packer  *zstd.Encoder
	packed  bytes.Buffer
}

var undoers = sync.Pool{New: func() any {
	// The streaming calls use no channel, so an encoder may pass between testing/synctest bubbles.
	packer, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithWindowSize(maxPayloadBlocks*block.Size), zstd.WithLowerEncoderMem(true)) // the options are constants
	return &undoer{packer: packer}
}}

// undo emits the entries of a change, from an address on if that is not 0. An entry is
// valid during the call.
func undo(c *Change, from block.Address, emit func(*entry) error) error {
	u := undoers.Get().(*undoer)
	defer func() {
		u.Change, u.emit = nil, nil
		undoers.Put(u)
	}()
	u.Change, u.emit, u.slots = c, emit, 0
	u.entry = entry{Head: c.Head, first: from == 0, versions: u.entry.versions[:0]}
	for _, t := range c.targets() {
		t.Start = max(t.Start, from)
		if err := u.walk(t); err != nil {
			return err
		}
	}
	return u.flush(0)
}

func (u *undoer) walk(t target) error {
	for !t.Empty() {
		if t.Bytes() > maxPayloadBlocks*block.Size { // or reading costs less than asking
			data, err := u.Before.FirstData(t.Extent)
			for ; err == nil && t.written && t.Start < data; t.Start++ {
				err = u.add(t.Start, nil)
			}
			if t.Start = data; err != nil || t.Empty() {
				return err
			}
		}
		var piece block.Extent
		piece, t.Extent = t.Cut(int64(len(u.old)))
		if err := u.Before.ReadBlocks(u.old[:piece.Bytes()], piece.Start); err != nil {
			return err
		}
		for at := piece.Start; at < piece.End; at++ {
			if err := u.add(at, u.old[(at-piece.Start)*block.Size:][:block.Size]); err != nil {
				return err
			}
		}
	}
	return nil
}

// add notes a block's old content, which is nil for a hole, unless it stays the same.
func (u *undoer) add(at block.Address, old []byte) error {
	if old != nil {
		if !u.Batch.Read(u.next[:], at) {
			clear(u.next[:])
		}
		if bytes.Equal(old, u.next[:]) {
			return nil
		}
	}
	versions := u.entry.versions
	if len(versions) == maxVersions || u.slots == maxPayloadBlocks || len(versions) > 0 && versions[0].address.Volume() != at.Volume() {
		if err := u.flush(at); err != nil {
			return err
		}
	}
	v := version{address: at}
	if !block.IsZero(old) {
		v.form, v.checksum = whole, checksum(old)
		slot := u.payload[u.slots*block.Size:][:block.Size]
		if u.slots++; u.mayRefer(at) && parityPays(old, u.next[:]) {
			v.form = parity
			subtle.XORBytes(slot, old, u.next[:])
		} else {
			copy(slot, old)
		}
	}
	u.entry.versions = append(u.entry.versions, v)
	return nil
}

// mayRefer reports whether a block may be stored as parity. One version in 32 may not,
// by lot, which bounds the chain that a read follows without any memory for each block.
// Neighbours draw the same lot, as they are read together. Nor may a block in which its
// volume ends, as the image need not keep what lies past that end.
func (u *undoer) mayRefer(at block.Address) bool {
	const golden, lotBits = 0x9e3779b97f4a7c15, 5
	lot := (uint64(at/maxPayloadBlocks)*golden + uint64(u.Sequence)) * golden
	lot = (lot ^ lot>>32) * golden
	volume, _ := u.Layout.ByID(at.Volume())
	return lot>>(64-lotBits) != 0 && at.Offset()+block.Size <= volume.Size
}

// parityPays compares a sample of words. A near tie goes to the block itself, which
// compresses better and refers to nothing.
func parityPays(old, next []byte) bool {
	const stride = 56
	changed, filled := 0, 0
	for i := 0; i+8 <= block.Size; i += stride {
		word := binary.LittleEndian.Uint64(old[i:])
		if word != 0 {
			filled++
		}
		if word != binary.LittleEndian.Uint64(next[i:]) {
			changed++
		}
	}
	return changed < filled-filled/4
}

func (u *undoer) flush(next block.Address) error {
	e := &u.entry
	e.next, e.payload, e.packed = next, u.payload[:u.slots*block.Size], false
	if u.slots > 0 && !delta.LooksRandom(e.payload) {
		u.packed.Reset()
		u.packer.ResetContentSize(&u.packed, int64(len(e.payload)))
		if _, err := u.packer.Write(e.payload); err == nil && u.packer.Close() == nil && u.packed.Len() < len(e.payload) {
			e.payload, e.packed = u.packed.Bytes(), true
		}
	}
	err := u.emit(e)
	e.first, e.versions, u.slots = false, e.versions[:0], 0
	return err
}

// unpacker is made at start-up, as it holds a channel; see undoers.
var unpacker, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(4), zstd.WithDecoderMaxMemory(maxPayloadBlocks*block.Size))

// unpack makes the payload plain, and reports whether it is as long as it must be.
func (e *entry) unpack() bool {
	var err error
	if e.packed {
		e.payload, err = unpacker.DecodeAll(e.payload, make([]byte, 0, e.payloadBytes()))
		e.packed = false
	}
	return err == nil && len(e.payload) == e.payloadBytes()
}
