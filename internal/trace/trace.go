// Package trace reads and writes recordings of the writes to a disk, in the
// format of Linux's dm-log-writes. Numbers are little-endian.
//
//	first sector   magic u64, version u64, entries u64, sector size u32
//	each entry     a sector: first sector u64, sectors u64, flags u64,
//	               length of the mark u64, the mark
//	               then the data, unless it is a discard
package trace

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

const (
	magic   = 0x6a736677736872
	version = 1

	// SectorSize is the unit of the traces that a Writer makes, and the smallest
	// that a Reader accepts.
	SectorSize    = 512
	maxSectorSize = 64 << 10

	countOffset = 16 // in the first sector
	markOffset  = 32 // in an entry's sector
)

// Flags says what an entry does besides writing.
type Flags uint64

const (
	// Flush makes the earlier entries durable, before this one's data if it has any.
	Flush Flags = 1 << iota
	// FUA makes the entry's own data durable.
	FUA
	// Discard drops the entry's range. It has no data.
	Discard
	// Mark names a moment in the trace. It changes nothing.
	Mark
	// Metadata is a filesystem's note that the data is its own.
	Metadata
)

// Entry is one request to the disk. A mere flush or mark has an empty range.
type Entry struct {
	block.Change
	Flags Flags
	// Name is the text of a Mark.
	Name string
}

// Reader reads a trace from its start.
type Reader struct {
	in     *bufio.Reader
	left   uint64
	sector []byte
	data   []byte
}

// NewReader reads a trace's first sector.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReaderSize(in, maxSectorSize)}
	first := make([]byte, SectorSize)
	if err := r.fill(first); err != nil {
		return nil, err
	}
	fields := codec.NewReader(first)
	if fields.Uint64() != magic || fields.Uint64() != version {
		return nil, fmt.Errorf("%w: not a dm-log-writes trace of version %d", codec.ErrMalformed, version)
	}
	r.left = fields.Uint64()
	size := binary.LittleEndian.Uint32(fields.Take(4))
	if size < SectorSize || size > maxSectorSize || size&(size-1) != 0 {
		return nil, fmt.Errorf("%w: a trace has sectors of %d bytes", codec.ErrMalformed, size)
	}
	r.sector = make([]byte, size)
	if err := r.fill(r.sector[SectorSize:]); err != nil {
		return nil, err
	}
	return r, nil
}

// Next returns the next entry, or io.EOF after the last. The entry's data, at
// most block.MaxWrite bytes, is valid until the next call.
func (r *Reader) Next() (Entry, error) {
	if r.left == 0 {
		return Entry{}, io.EOF
	}
	r.left--
	if err := r.fill(r.sector); err != nil {
		return Entry{}, err
	}
	fields := codec.NewReader(r.sector)
	first, sectors, flags, markLength := fields.Uint64(), fields.Uint64(), Flags(fields.Uint64()), fields.Uint64()
	size := uint64(len(r.sector))
	if limit := math.MaxInt64 / size; first > limit || sectors > limit-first {
		return Entry{}, fmt.Errorf("%w: a trace's entry lies past any disk's end", codec.ErrMalformed)
	}
	e := Entry{Flags: flags}
	e.Range = block.Range{Offset: int64(first * size), Length: int64(sectors * size)}
	if flags&Mark != 0 {
		e.Name = string(fields.Take(int(min(markLength, size))))
	}
	if err := fields.Err(); err != nil {
		return Entry{}, fmt.Errorf("a trace's mark: %w", err)
	}
	if flags&Discard != 0 || e.Length == 0 {
		return e, nil
	}
	if e.Length > block.MaxWrite {
		return Entry{}, fmt.Errorf("%w: a trace's write of %d bytes is past the limit of %d", codec.ErrMalformed, e.Length, block.MaxWrite)
	}
	r.data = slices.Grow(r.data[:0], int(e.Length))[:e.Length]
	if err := r.fill(r.data); err != nil {
		return Entry{}, err
	}
	e.Data = r.data
	return e, nil
}

func (r *Reader) fill(into []byte) error {
	_, err := io.ReadFull(r.in, into)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: a trace is cut short", codec.ErrMalformed)
	}
	return err
}

// Writer writes a trace. As in the kernel, the count of entries is brought up to
// date after each one's data, so the trace is whole whenever Add has returned.
type Writer struct {
	out     io.WriterAt
	end     int64
	entries uint64
}

// NewWriter starts an empty trace.
func NewWriter(out io.WriterAt) (*Writer, error) {
	if _, err := out.WriteAt(newSector(magic, version, 0, SectorSize), 0); err != nil {
		return nil, err
	}
	return &Writer{out: out, end: SectorSize}, nil
}

// Add appends an entry. Its range must be whole sectors, and its data must fill
// that range unless it is a Discard.
func (w *Writer) Add(e Entry) error {
	if err := e.check(); err != nil {
		return err
	}
	sector := newSector(uint64(e.Offset/SectorSize), uint64(e.Length/SectorSize), uint64(e.Flags), uint64(len(e.Name)))
	copy(sector[markOffset:], e.Name)
	record := slices.Concat(sector, e.Data)
	if _, err := w.out.WriteAt(record, w.end); err != nil {
		return err
	}
	if _, err := w.out.WriteAt(binary.LittleEndian.AppendUint64(nil, w.entries+1), countOffset); err != nil {
		return err
	}
	w.end, w.entries = w.end+int64(len(record)), w.entries+1
	return nil
}

func (e Entry) check() error {
	dataLength := e.Length
	if e.Flags&Discard != 0 {
		dataLength = 0
	}
	switch {
	case e.Offset < 0 || e.Length < 0 || e.End() < 0 || e.Offset%SectorSize != 0 || e.Length%SectorSize != 0:
		return fmt.Errorf("a trace cannot hold %d bytes at %d, which are not whole sectors", e.Length, e.Offset)
	case int64(len(e.Data)) != dataLength || dataLength > block.MaxWrite:
		return fmt.Errorf("a trace's entry has %d bytes of data; it needs %d, and may have %d", len(e.Data), dataLength, block.MaxWrite)
	case len(e.Name) > SectorSize-markOffset || e.Name != "" && e.Flags&Mark == 0:
		return fmt.Errorf("only a mark has a name, of at most %d bytes", SectorSize-markOffset)
	}
	return nil
}

func newSector(fields ...uint64) []byte {
	sector := make([]byte, SectorSize)
	for i, field := range fields {
		binary.LittleEndian.PutUint64(sector[8*i:], field)
	}
	return sector
}
