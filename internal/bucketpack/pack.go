package bucketpack

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/bucketkey"
	"rmirror/internal/codec"
	"rmirror/internal/objectstore"
)

// A pack is a row of slots, each with one block or one node.
//
//	0   magic     "RMPACK\n"
//	7   version   u8
//	8   frames    numbered from 1; each has 8 slots, as a length (varint) and that many bytes
//	    contents  frame 0: the size of each frame, then the address of each slot as its
//	              distance from the one before (varints)
//
// The table has the sizes of the pack and of its contents.
const (
	packHeader    = "RMPACK\n" + string(rune(bucketkey.Version))
	slotsPerFrame = 8
	slotBits      = 15
	maxSlots      = 1 << slotBits
	maxItem       = 32 << 10
)

// ref is a slot of a pack. Packs are numbered from 1, so zero is none.
type ref uint64

func (r ref) pack() uint64 { return uint64(r >> slotBits) }

func (r ref) slot() int { return int(r % maxSlots) }

func (p pack) ref(slot int) ref { return ref(p.number<<slotBits) + ref(slot) }

// place is a slot by its object, as an attempt that fails leaves its packs' numbers to the next.
type place struct {
	object ObjectID
	slot   int
}

// packer fills one pack.
type packer struct {
	pack
	cipher bucketkey.Cipher
	data   []byte
	frame  []byte // not sealed yet
	// sizes and addresses are the two halves of the contents.
	sizes, addresses []byte
	last             block.Address
}

func (s *Shelf) newPacker(p pack) *packer {
	return &packer{pack: p, cipher: s.key.Cipher(s.Name(p.id)), data: []byte(packHeader)}
}

func (p *packer) add(at block.Address, item []byte, packBytes int) ref {
	p.frame = codec.AppendBytes(p.frame, item)
	p.addresses, p.last = binary.AppendVarint(p.addresses, int64(at-p.last)), at
	if p.slots++; p.slots%slotsPerFrame == 0 {
		if len(p.data) > packBytes/16 { // it will probably fill up, so it grows only once
			p.data = slices.Grow(p.data, max(0, packBytes+packBytes/32-len(p.data)))
		}
		p.sealFrame()
	}
	return p.ref(int(p.slots) - 1)
}

func (p *packer) sealFrame() {
	start := len(p.data)
	p.data = p.cipher.Seal(p.data, uint64(p.slots+slotsPerFrame-1)/slotsPerFrame, p.frame)
	p.sizes, p.frame = binary.AppendUvarint(p.sizes, uint64(len(p.data)-start)), p.frame[:0]
}

func (p *packer) finish() {
	if len(p.frame) > 0 {
		p.sealFrame()
	}
	start := len(p.data)
	p.data = p.cipher.Seal(p.data, 0, append(p.sizes, p.addresses...))
	p.size, p.contentsSize, p.live = uint32(len(p.data)), uint32(len(p.data)-start), p.slots
}

// frameTable has the offset of each frame of a pack, and the end of the last.
type frameTable []uint32

func (p pack) contentsRange() block.Range {
	return block.Range{Offset: int64(p.size - p.contentsSize), Length: int64(p.contentsSize)}
}

func parseContents(p pack, cipher bucketkey.Cipher, sealed []byte) (frameTable, []block.Address, error) {
	contents, err := cipher.Open(0, sealed)
	if err != nil {
		return nil, nil, err
	}
	r := codec.NewReader(contents)
	frames, addresses := frameTable{uint32(len(packHeader))}, make([]block.Address, p.slots)
	for i := range (p.slots + slotsPerFrame - 1) / slotsPerFrame {
		frames = append(frames, frames[i]+uint32(r.Count(int(p.size-frames[i]))))
	}
	var last block.Address
	for i := range addresses {
		last += block.Address(signed(r))
		addresses[i] = last
	}
	return frames, addresses, r.Finish()
}

// signed reads what binary.AppendVarint wrote.
func signed(r *codec.Reader) int64 {
	folded := r.Uvarint()
	return int64(folded>>1) ^ -int64(folded&1)
}

func parseFrame(cipher bucketkey.Cipher, frame int, sealed []byte) (items [][]byte, err error) {
	content, err := cipher.Open(uint64(frame+1), sealed)
	r := codec.NewReader(content)
	for r.Len() > 0 {
		items = append(items, r.Bytes(maxItem))
	}
	return items, errors.Join(err, r.Err())
}

var errCutShort = errors.New("it is cut short")

// fetch passes a range of a pack to a function that checks it, and may overwrite it.
func (s *Shelf) fetch(ctx context.Context, p pack, r block.Range, check func(data []byte) error) error {
	if s.cache != nil {
		data := make([]byte, r.Length)
		if done := s.cache.read(p.id, data, r.Offset); done < r.Length {
			wide := s.cache.widen(p.id, block.Range{Offset: r.Offset + done, Length: r.Length - done}, int64(p.size))
			rest, err := s.download(ctx, p.id, wide)
			if err != nil {
				return err
			}
			s.cache.keep(p.id, rest, wide.Offset)
			copy(data[done:], rest[r.Offset+done-wide.Offset:])
		}
		if check(data) == nil {
			return nil
		}
	}
	data, err := s.download(ctx, p.id, r)
	if err != nil {
		return err
	}
	if err := check(data); err != nil {
		return s.blame(p.id, err)
	}
	return nil
}

func (s *Shelf) download(ctx context.Context, id ObjectID, r block.Range) ([]byte, error) {
	data, _, err := s.store.Get(ctx, s.Name(id), r)
	switch {
	case errors.Is(err, objectstore.ErrMissing):
		return nil, s.blame(id, err)
	case err == nil && int64(len(data)) < r.Length:
		return nil, s.blame(id, errCutShort)
	}
	return data, err
}

func (s *Shelf) contents(ctx context.Context, p pack) (frames frameTable, addresses []block.Address, err error) {
	err = s.fetch(ctx, p, p.contentsRange(), func(data []byte) (err error) {
		frames, addresses, err = parseContents(p, s.key.Cipher(s.Name(p.id)), data)
		return err
	})
	if err == nil {
		s.frames.add(p.id, frames, 4*len(frames)+entryMemory)
	}
	return frames, addresses, err
}

// entryMemory is about what an lru needs beside a value.
const entryMemory = 160

// readSlots passes on some slots of a pack, which are in order and near each other.
// It may pass one on twice.
func (s *Shelf) readSlots(ctx context.Context, p pack, slots []int, use func(i int, item []byte) error) (err error) {
	frames, known := s.frames.get(p.id)
	if !known {
		if frames, _, err = s.contents(ctx, p); err != nil {
			return err
		}
	}
	if slots[len(slots)-1] >= int(p.slots) {
		return s.blame(p.id, codec.ErrMalformed)
	}
	start, end := frames[slots[0]/slotsPerFrame], frames[slots[len(slots)-1]/slotsPerFrame+1]
	cipher := s.key.Cipher(s.Name(p.id))
	return s.fetch(ctx, p, block.Range{Offset: int64(start), Length: int64(end - start)}, func(data []byte) (err error) {
		var items [][]byte
		for i, slot := range slots {
			if frame := slot / slotsPerFrame; i == 0 || frame != slots[i-1]/slotsPerFrame {
				if items, err = parseFrame(cipher, frame, data[frames[frame]-start:frames[frame+1]-start]); err != nil {
					return err
				}
			}
			if slot%slotsPerFrame >= len(items) {
				return codec.ErrMalformed
			}
			if err := use(i, items[slot%slotsPerFrame]); err != nil {
				return err
			}
		}
		return nil
	})
}
