// Package codec reads and writes the fields that the binary formats are made of.
// Fixed-size numbers are little-endian; others are varints.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"

	"rmirror/internal/block"
)

// ErrMalformed is the cause of every failure to parse.
var ErrMalformed = errors.New("malformed data")

// Reader takes fields from the front of a buffer. After the first failure every
// field is zero, and Err says what went wrong.
type Reader struct {
	rest []byte
	err  error
}

// NewReader returns a reader of data. The slices that it returns point into data.
func NewReader(data []byte) *Reader { return &Reader{rest: data} }

// Fail records a failure, unless there is one already.
func (r *Reader) Fail(reason string) {
	if r.err == nil {
		r.err, r.rest = fmt.Errorf("%w: %s", ErrMalformed, reason), nil
	}
}

// Err returns the first failure.
func (r *Reader) Err() error { return r.err }

// Len returns the number of unread bytes.
func (r *Reader) Len() int { return len(r.rest) }

// Finish returns the first failure. Unread bytes are one.
func (r *Reader) Finish() error {
	if len(r.rest) > 0 {
		r.Fail("bytes follow the last field")
	}
	return r.err
}

// Take returns the next n bytes, or nil after a failure.
func (r *Reader) Take(n int) []byte {
	if n > len(r.rest) {
		r.Fail("it is cut short")
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if field := r.Take(1); field != nil {
		return field[0]
	}
	return 0
}

// Uint64 reads eight bytes.
func (r *Reader) Uint64() uint64 {
	if field := r.Take(8); field != nil {
		return binary.LittleEndian.Uint64(field)
	}
	return 0
}

// Uvarint reads an unsigned varint.
func (r *Reader) Uvarint() uint64 {
	value, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Fail("a number is cut short or too long")
		return 0
	}
	r.rest = r.rest[n:]
	return value
}

// Count reads an unsigned varint of at most limit.
func (r *Reader) Count(limit int) int {
	value := r.Uvarint()
	if value > uint64(limit) {
		r.Fail(fmt.Sprintf("%d is past the limit of %d", value, limit))
		return 0
	}
	return int(value)
}

// Bytes reads what AppendBytes wrote, up to limit bytes.
func (r *Reader) Bytes(limit int) []byte { return r.Take(r.Count(limit)) }

// AppendBytes writes a length and that many bytes.
func AppendBytes(out, field []byte) []byte {
	return append(binary.AppendUvarint(out, uint64(len(field))), field...)
}

// AppendExtents writes sorted extents that do not overlap: their number, then for
// each the gap since the one before, and its length, in blocks.
func AppendExtents(out []byte, extents []block.Extent) []byte {
	out = binary.AppendUvarint(out, uint64(len(extents)))
	var end block.Address
	for _, e := range extents {
		out = binary.AppendUvarint(out, uint64(e.Start-end))
		out = binary.AppendUvarint(out, uint64(e.End-e.Start))
		end = e.End
	}
	return out
}

// Extents reads up to limit extents. Each is within the largest possible volume.
func (r *Reader) Extents(limit int) []block.Extent {
	var extents []block.Extent
	var end block.Address
	for range r.Count(min(limit, r.Len()/2)) {
		start := end + block.Address(r.Uvarint())
		e := block.Extent{Start: start, End: start + block.Address(r.Uvarint())}
		if start < end || e.Empty() || e.End > block.At(start.Volume(), block.MaxVolumeSize) {
			r.Fail("an extent is empty, out of order or out of range")
			return nil
		}
		extents, end = append(extents, e), e.End
	}
	return extents
}
