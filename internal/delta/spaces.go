package delta

import "rmirror/internal/block"

// spaces compares a part with the places that it may copy from.
type spaces struct {
	part   Part
	target Target
	before Volumes
	old    *oldContent
	cache  cache
	// err is the first failure to read. After one, the volumes match nothing.
	err error
}

// block returns the block that a source has for a position, valid until the next
// call, and where in it that byte is. The block is nil if it may not be copied.
func (s *spaces) block(from source, position int) (data []byte, within int) {
	offset := int64(position) + from.shift
	if offset < 0 {
		return nil, 0
	}
	within = int(offset % block.Size)
	switch from.space {
	case replaced:
		data = s.old.block(int(offset/block.Size) - s.part.Number*partBlocks)
	case earlier:
		data = s.target.Blocks[offset/block.Size]
	default:
		data = s.volumeBlock(block.VolumeID(from.space), offset)
	}
	if data == nil {
		return nil, 0
	}
	return data, within
}

func (s *spaces) volumeBlock(volume block.VolumeID, offset int64) []byte {
	e := block.Span(volume, offset, 1)
	if s.err != nil || !s.cache.holds(e.Start) && s.before.clip(e).Empty() {
		return nil
	}
	var data []byte
	data, s.err = s.cache.read(e)
	return data
}

// matchForward returns where, between start and limit, a source stops matching.
func (s *spaces) matchForward(from source, start, limit int) int {
	for start < limit {
		data, within := s.block(from, start)
		n := commonPrefix(s.part.bytes(start, limit), data[within:])
		if start += n; within+n < block.Size {
			break
		}
	}
	return start
}

// matchBackward returns the first position, from limit on, from which a source matches up to end.
func (s *spaces) matchBackward(from source, limit, end int) int {
	for end > limit {
		data, within := s.block(from, end-1)
		if data == nil {
			break
		}
		n := commonSuffix(s.part.bytes(limit, end), data[:within+1])
		if end -= n; n <= within {
			break
		}
	}
	return end
}

// firstEqual returns the first position, in steps of four from start up to end,
// at which a source matches a word of eight bytes.
func (s *spaces) firstEqual(from source, start, end int) (int, bool) {
	for end = min(end+7, s.part.end()); start+8 <= end; {
		data, within := s.block(from, start)
		if n := firstEqualWord(s.part.bytes(start, end), data[within:]); n >= 0 {
			return start + n, true
		}
		start += block.Size - within
	}
	return 0, false
}
