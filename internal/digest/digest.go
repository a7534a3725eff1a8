// Package digest finds the blocks in which two sites differ, by exchanging hashes.
// Holes and zeroes have no hash, so the work follows the data and not the size.
package digest

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

const (
	// coarseUnit, in blocks, is compared first. Only units that differ are compared by block.
	coarseUnit = 64
	// readLimit is what a site reads for one answer.
	readLimit = 32 << 20
	// maxSums bounds an answer, and the extents of a question.
	maxSums = readLimit / block.Size
)

// Question asks for the hashes of extents.
type Question struct {
	Extents []block.Extent
	// ByBlock asks for a hash of each block, and not of each coarse unit.
	ByBlock bool
	// Seed is fresh each time, so that no application can prepare a collision.
	Seed uint64
}

// Answer covers the question's extents up to End.
type Answer struct {
	End  block.Address
	Sums []Sum
}

// Sum is the XXH3-128 of one unit that is not all zeroes. Units are aligned, and cut
// to the extent that was asked for.
type Sum struct {
	block.Extent
	Hash [16]byte
}

// Compute answers a question, which has at least one extent.
func Compute(view block.View, q Question) (a Answer, err error) {
	unit := block.Address(coarseUnit)
	if q.ByBlock {
		unit = 1
	}
	buffer := make([]byte, coarseUnit*block.Size)
	budget := int64(readLimit)
	for _, e := range q.Extents {
		for a.End = e.Start; a.End < e.End; {
			first, err := view.FirstData(block.Extent{Start: a.End, End: e.End})
			if err != nil {
				return Answer{}, err
			}
			if first == e.End {
				a.End = e.End
				break
			}
			start := first - first%coarseUnit
			piece := e.Intersect(block.Extent{Start: start, End: start + coarseUnit})
			if budget -= piece.Bytes(); budget < 0 {
				return a, nil
			}
			if err := view.ReadBlocks(buffer[:piece.Bytes()], piece.Start); err != nil {
				return Answer{}, err
			}
			a.addSums(piece, buffer, unit, q.Seed)
		}
	}
	return a, nil
}

func (a *Answer) addSums(piece block.Extent, data []byte, unit block.Address, seed uint64) {
	for a.End = piece.End; !piece.Empty(); {
		var part block.Extent
		part, piece = piece.Cut(int64(unit) * block.Size)
		for range block.NonZero(part.Start, data[:part.Bytes()]) {
			a.Sums = append(a.Sums, Sum{part, xxh3.Hash128Seed(data[:part.Bytes()], seed).Bytes()})
			break
		}
		data = data[part.Bytes():]
	}
}

// Append writes the question: seed u64, by-block byte, extents.
func (q Question) Append(out []byte) []byte {
	out = append(binary.LittleEndian.AppendUint64(out, q.Seed), 0)
	if q.ByBlock {
		out[len(out)-1] = 1
	}
	return codec.AppendExtents(out, q.Extents)
}

// ReadQuestion reads what Question.Append wrote.
func ReadQuestion(r *codec.Reader) Question {
	q := Question{Seed: r.Uint64(), ByBlock: r.Byte() != 0, Extents: r.Extents(maxSums)}
	if len(q.Extents) == 0 {
		r.Fail("a question has no extent")
	}
	return q
}

// Append writes the answer: end varint, extents, then 16 bytes for each.
func (a Answer) Append(out []byte) []byte {
	extents := make([]block.Extent, len(a.Sums))
	for i, sum := range a.Sums {
		extents[i] = sum.Extent
	}
	out = codec.AppendExtents(binary.AppendUvarint(out, uint64(a.End)), extents)
	for _, sum := range a.Sums {
		out = append(out, sum.Hash[:]...)
	}
	return out
}

// ReadAnswer reads what Answer.Append wrote.
func ReadAnswer(r *codec.Reader) Answer {
	a := Answer{End: block.Address(r.Uvarint())}
	for _, e := range r.Extents(maxSums) {
		sum := Sum{Extent: e}
		copy(sum.Hash[:], r.Take(len(sum.Hash)))
		a.Sums = append(a.Sums, sum)
	}
	return a
}
