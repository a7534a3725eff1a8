package batch

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/delta"
	"rmirror/internal/timeline"
)

// Version is the version of the encoding.
//
// An encoded batch is an outline and then parts. The written blocks, in order of
// address, are cut into parts of 256 KiB; the last may be shorter. The outline
// thus says how many parts follow, and what each must decode to.
//
//	outline  version    byte
//	         head       see Head
//	         zeroed     see codec.AppendExtents
//	         written    likewise
//	         checksum   u64      xxh3 of the outline up to here
//
//	part     delta      byte     0 none, 1 XOR, 2 deep
//	         ops        stream   absent without a delta; see package delta
//	         literals   stream   without a delta, the blocks themselves
//	         seal       u32      CRC-32C of the part up to here; absent if the
//	                             blocks are sent as they are
//	         checksum   u64      xxh3 of the blocks as they were written, seeded
//	                             with the outline's checksum + the part's number
//
//	stream   stored     varint   length of bytes << 2 | 0 none, 1 LZ4 block, 2 zstd
//	         size       varint   length once decompressed; absent if not compressed
//	         bytes
//
// The seal tells damage to the encoding from a delta applied to the wrong state.
// The seed ties each part to its place in its batch. There is no magic number,
// as a batch always travels within another format.
const Version = 1

const (
	maxHeadBytes     = 96 + timeline.MaxEpochs*3*binary.MaxVarintLen64 + block.MaxVolumes*(3*binary.MaxVarintLen64+block.MaxNameLength)
	maxExtentsBytes  = (1 + 2*MaxExtents) * binary.MaxVarintLen64
	maxPartFraming   = 32
	compressionWidth = 2 // bits

	// MaxEncodedBytes bounds the encoding of a batch that is within MaxBytes and MaxExtents.
	MaxEncodedBytes = 1 + maxHeadBytes + 2*maxExtentsBytes + 8 + MaxBytes/delta.PartSize*maxPartFraming + MaxBytes
)

// Outline is all of a batch but its data.
type Outline struct {
	Head
	// Zeroed takes effect before Written. Both are sorted.
	Zeroed, Written []block.Extent
}

func (o *Outline) append(out []byte) []byte {
	start := len(out)
	out = o.AppendHead(append(out, Version))
	out = codec.AppendExtents(codec.AppendExtents(out, o.Zeroed), o.Written)
	return binary.LittleEndian.AppendUint64(out, xxh3.Hash(out[start:]))
}

// ReadOutline reads and checks the outline at the start of an encoded batch, and
// returns its length. It needs no more of the batch than that.
func ReadOutline(encoded []byte) (Outline, int, error) {
	r := codec.NewReader(encoded)
	if found := r.Byte(); found != Version {
		r.Fail(fmt.Sprintf("a batch has format version %d, and this program reads version %d", found, Version))
	}
	o := Outline{Head: ReadHead(r), Zeroed: r.Extents(MaxExtents), Written: r.Extents(MaxExtents)}
	if covered := encoded[:len(encoded)-r.Len()]; r.Uint64() != xxh3.Hash(covered) {
		r.Fail("a batch's outline fails its checksum")
	}
	room := int64(MaxBytes)
	for _, e := range o.Written {
		if room -= e.Bytes(); room < 0 {
			r.Fail("a batch holds too much data")
			break
		}
	}
	if err := r.Err(); err != nil {
		return Outline{}, 0, err
	}
	return o, len(encoded) - r.Len(), nil
}

// checksumSeed returns the checksum that ends an encoded outline.
func checksumSeed(outline []byte) uint64 {
	return binary.LittleEndian.Uint64(outline[len(outline)-8:])
}

func partChecksum(seed uint64, p delta.Part) uint64 {
	return xxh3.HashSeed(p.Data, seed+uint64(p.Number))
}

// encodedPart is a part whose streams are ready to send, or yet to be decompressed.
type encodedPart struct {
	delta         Delta
	ops, literals stream
	checksum      uint64
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (p encodedPart) verbatim() bool { return p.delta == NoDelta && p.literals.compression == None }

// length returns the number of bytes that append adds.
func (p encodedPart) length() int {
	length := 1 + p.literals.length() + 8
	if p.delta != NoDelta {
		length += p.ops.length()
	}
	if !p.verbatim() {
		length += crc32.Size
	}
	return length
}

func (p encodedPart) append(out []byte) []byte {
	start := len(out)
	out = append(out, byte(p.delta))
	if p.delta != NoDelta {
		out = p.ops.append(out)
	}
	out = p.literals.append(out)
	if !p.verbatim() {
		out = binary.LittleEndian.AppendUint32(out, crc32.Checksum(out[start:], castagnoli))
	}
	return binary.LittleEndian.AppendUint64(out, p.checksum)
}

// readPart reads a part of size bytes of blocks from r, a reader of encoded.
func readPart(r *codec.Reader, encoded []byte, size int) encodedPart {
	start := len(encoded) - r.Len()
	p := encodedPart{delta: Delta(r.Byte())}
	if p.delta > Deep {
		r.Fail("a part has an unknown kind of delta")
	}
	if p.delta != NoDelta {
		p.ops = readStream(r, size)
	}
	p.literals = readStream(r, size-p.ops.size)
	if p.delta == NoDelta && p.literals.size != size {
		r.Fail("a part is shorter than its extents")
	}
	if !p.verbatim() {
		covered := encoded[start : len(encoded)-r.Len()]
		if seal := r.Take(crc32.Size); seal != nil && binary.LittleEndian.Uint32(seal) != crc32.Checksum(covered, castagnoli) {
			r.Fail("a part's encoding is damaged")
		}
	}
	p.checksum = r.Uint64()
	return p
}

// stream is a run of bytes, perhaps compressed.
type stream struct {
	compression Compression
	size        int // once decompressed
	stored      []byte
}

func (s stream) appendHeader(out []byte) []byte {
	out = binary.AppendUvarint(out, uint64(len(s.stored))<<compressionWidth|uint64(s.compression))
	if s.compression != None {
		out = binary.AppendUvarint(out, uint64(s.size))
	}
	return out
}

func (s stream) length() int {
	var header [2 * binary.MaxVarintLen64]byte
	return len(s.appendHeader(header[:0])) + len(s.stored)
}

func (s stream) append(out []byte) []byte { return append(s.appendHeader(out), s.stored...) }

// readStream reads a stream of at most limit bytes, compressed or not.
func readStream(r *codec.Reader, limit int) stream {
	const mask = 1<<compressionWidth - 1
	header := r.Count(limit<<compressionWidth | mask)
	s := stream{compression: Compression(header & mask), size: header >> compressionWidth}
	if s.compression > Zstd {
		r.Fail("a part has an unknown kind of compression")
	}
	if s.compression != None {
		s.size = r.Count(limit)
	}
	s.stored = r.Take(header >> compressionWidth)
	return s
}
