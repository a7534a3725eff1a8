package block

import (
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"
)

// Set is a set of blocks. Its memory follows the number of extents, not their
// length. The zero value is empty. It is not safe for concurrent changes.
type Set struct {
	regions map[region]*roaring.Bitmap // never holds an empty bitmap
	// Coarse says that Coarsen has added blocks, here or in a set that was merged in.
	Coarse bool
	// coarsest is its memory when Coarsen could last do no more, as with a vast extent.
	coarsest int
}

// region is the upper half of an address: 16 TiB of one volume.
type region uint32

func (r region) extent() Extent { return Extent{Address(r) << 32, Address(r+1) << 32} }

// piece is the part of an extent within one region, relative to the region's start.
type piece struct {
	region     region
	start, end uint64
}

func pieces(e Extent) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		for !e.Empty() {
			r := region(e.Start >> 32)
			whole := r.extent()
			end := min(e.End, whole.End)
			if !yield(piece{r, uint64(e.Start - whole.Start), uint64(end - whole.Start)}) {
				return
			}
			e.Start = end
		}
	}
}

func (s *Set) bitmap(r region) *roaring.Bitmap {
	if s.regions == nil {
		s.regions = map[region]*roaring.Bitmap{}
	}
	if s.regions[r] == nil {
		s.regions[r] = roaring.New()
	}
	return s.regions[r]
}

// Add puts extents into the set.
func (s *Set) Add(extents ...Extent) {
	for _, e := range extents {
		for p := range pieces(e) {
			if p.end-p.start == 1 {
				s.bitmap(p.region).Add(uint32(p.start))
			} else {
				s.bitmap(p.region).AddRange(p.start, p.end)
			}
		}
	}
}

// Remove takes extents out of the set.
func (s *Set) Remove(extents ...Extent) {
	for _, e := range extents {
		for p := range pieces(e) {
			if bitmap := s.regions[p.region]; bitmap != nil {
				if bitmap.RemoveRange(p.start, p.end); bitmap.IsEmpty() {
					delete(s.regions, p.region)
				}
			}
		}
	}
}

// Merge adds all of another set.
func (s *Set) Merge(other *Set) {
	s.Coarse = s.Coarse || other.Coarse
	for r, bitmap := range other.regions {
		s.bitmap(r).Or(bitmap)
	}
}

// Clone returns an independent copy.
func (s *Set) Clone() *Set {
	clone := new(Set)
	clone.Merge(s)
	return clone
}

// Contains reports whether the set holds a block.
func (s *Set) Contains(a Address) bool {
	bitmap := s.regions[region(a>>32)]
	return bitmap != nil && bitmap.Contains(uint32(a))
}

// Empty reports whether the set holds nothing.
func (s *Set) Empty() bool { return len(s.regions) == 0 }

// Bytes returns the total size of the blocks in the set.
func (s *Set) Bytes() int64 {
	var blocks uint64
	for _, bitmap := range s.regions {
		blocks += bitmap.GetCardinality()
	}
	return int64(blocks) * Size
}

// All yields the set's extents in order. The set must not change meanwhile.
func (s *Set) All() iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for _, r := range slices.Sorted(maps.Keys(s.regions)) {
			if !yieldRanges(r, s.regions[r], yield) {
				return
			}
		}
	}
}

// Ranges returns the bytes of a set that lies in one volume, without those that its first
// and last blocks have outside a range.
func (s *Set) Ranges(within Range) (ranges []Range) {
	for e := range s.All() {
		start := max(e.Start.Offset(), within.Offset)
		ranges = append(ranges, Range{Offset: start, Length: min(e.End.Offset(), within.End()) - start})
	}
	return ranges
}

func yieldRanges(r region, bitmap *roaring.Bitmap, yield func(Extent) bool) bool {
	base := r.extent().Start
	for start, end := range bitmap.Ranges() {
		if !yield(Extent{base + Address(start), base + Address(end)}) {
			return false
		}
	}
	return true
}

// Split divides an extent into the parts that the set holds and those that it lacks.
func (s *Set) Split(e Extent) (held, lacking []Extent) {
	for p := range pieces(e) {
		if bitmap := s.regions[p.region]; bitmap != nil && bitmap.IntersectsWithInterval(p.start, p.end) {
			common := roaring.New()
			common.AddRange(p.start, p.end)
			common.And(bitmap)
			yieldRanges(p.region, common, func(part Extent) bool {
				held = Append(held, part)
				return true
			})
		}
	}
	next := e.Start
	for _, part := range held {
		if next < part.Start {
			lacking = append(lacking, Extent{next, part.Start})
		}
		next = part.End
	}
	if next < e.End {
		lacking = append(lacking, Extent{next, e.End})
	}
	return held, lacking
}

// Coarsen keeps the set within about memoryBytes, by rounding its extents out to
// ever larger units. The set may grow past the end of a volume, and never loses a block.
func (s *Set) Coarsen(memoryBytes int) {
	if s.memoryBytes() <= memoryBytes+s.coarsest {
		return
	}
	for _, bitmap := range s.regions {
		bitmap.RunOptimize()
	}
	for unit := Address(4); s.memoryBytes() > memoryBytes*3/4 && unit <= 1<<16; unit *= 4 {
		coarse := Set{Coarse: true}
		for e := range s.All() {
			coarse.Add(Extent{e.Start &^ (unit - 1), (e.End + unit - 1) &^ (unit - 1)})
		}
		for _, bitmap := range coarse.regions {
			bitmap.RunOptimize()
		}
		*s = coarse
	}
	if size := s.memoryBytes(); size > memoryBytes {
		s.coarsest = size
	}
}

func (s *Set) memoryBytes() int {
	total := 0
	for _, bitmap := range s.regions {
		total += int(bitmap.GetSizeInBytes())
	}
	return total
}

// MarshalBinary writes each region as its number (u32, little-endian) and its
// bitmap in Roaring's portable format.
func (s *Set) MarshalBinary() ([]byte, error) {
	var out []byte
	for _, r := range slices.Sorted(maps.Keys(s.regions)) {
		bitmap, err := s.regions[r].ToBytes()
		if err != nil {
			return nil, err
		}
		out = append(binary.LittleEndian.AppendUint32(out, uint32(r)), bitmap...)
	}
	return out, nil
}

// UnmarshalBinary reads what MarshalBinary wrote. The caller has checked its checksum.
func (s *Set) UnmarshalBinary(data []byte) error {
	*s = Set{}
	for len(data) > 0 {
		if len(data) < 4 {
			return errors.New("a set of blocks is cut short")
		}
		var bitmap roaring.Bitmap
		used, err := bitmap.FromBuffer(data[4:])
		if err != nil {
			return err
		}
		bitmap.CloneCopyOnWriteContainers()
		if !bitmap.IsEmpty() {
			s.bitmap(region(binary.LittleEndian.Uint32(data))).Or(&bitmap)
		}
		data = data[4+used:]
	}
	return nil
}
