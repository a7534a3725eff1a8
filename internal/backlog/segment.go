package backlog

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"path/filepath"
	"slices"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/timeline"
)

// A segment is one file of the spool: "RMSPOOL", a version byte, and then a record
// for each of a run of batches. Numbers are little-endian, and checksums CRC-32C.
//
//	0   length    u32, of the batch
//	4   outline   u32, the length of the batch's outline
//	8   opened    i64, when its first change arrived, in nanoseconds since 1970
//	16  checksum  u32, of the batch
//	20  checksum  u32, of the 20 bytes before
//	24  batch     as encoded
const (
	segmentMagic = "RMSPOOL\x01"
	recordSize   = 24
)

type segment struct {
	name   string
	path   string
	file   disk.File
	length int64
	dirty  bool
	// changed is what its batches change. It is ready for the day they are dropped.
	changed block.Set
}

// entry is one batch that a mirror lacks.
type entry struct {
	point  timeline.Point
	opened time.Time
	// before is the sum of the bytes written by the entries before it.
	before, bytes int64

	// It is either in memory or in a segment.
	encoded     *Encoded
	segment     *segment
	offset, end int64
}

func (e entry) encodedBytes() int64 {
	if e.segment == nil {
		return int64(len(e.encoded.Bytes))
	}
	return e.end - e.offset - recordSize
}

func createSegment(fsys disk.FS, dir string) (*segment, error) {
	name := fmt.Sprintf("%016x.spool", uint64(timeline.NewID()))
	s := &segment{name: name, path: filepath.Join(dir, name), length: int64(len(segmentMagic))}
	var err error
	if s.file, err = fsys.Open(s.path, disk.Create); err != nil {
		return nil, err
	}
	return s, nil
}

// write puts an entry's batch at the end of the file, and returns its outline.
func (s *segment) write(e entry) (batch.Outline, error) {
	encoded := e.encoded.Bytes
	outline, outlineLength, err := batch.ReadOutline(encoded)
	if err != nil {
		return outline, err
	}
	header := binary.LittleEndian.AppendUint32(nil, uint32(len(encoded)))
	header = binary.LittleEndian.AppendUint32(header, uint32(outlineLength))
	header = binary.LittleEndian.AppendUint64(header, uint64(e.opened.UnixNano()))
	header = binary.LittleEndian.AppendUint32(header, crc32.Checksum(encoded, disk.Castagnoli))
	header = binary.LittleEndian.AppendUint32(header, crc32.Checksum(header, disk.Castagnoli))
	if s.length == int64(len(segmentMagic)) {
		return outline, s.file.Write(0, []byte(segmentMagic), header, encoded)
	}
	return outline, s.file.Write(s.length, header, encoded)
}

// read appends an entry's batch to an empty buffer.
func (s *segment) read(into []byte, e entry) ([]byte, error) {
	header, size := make([]byte, recordSize), int(e.encodedBytes())
	encoded := slices.Grow(into, size)[:size]
	if err := cmp.Or(disk.ReadPadded(s.file, header, e.offset), disk.ReadPadded(s.file, encoded, e.offset+recordSize)); err != nil {
		return nil, err
	}
	if crc32.Checksum(encoded, disk.Castagnoli) != binary.LittleEndian.Uint32(header[16:]) {
		return nil, disk.Damaged(s.path, "batch %d fails its checksum", e.point)
	}
	return encoded, nil
}

// scan lists the entries of a segment of known length, reading only their outlines.
func (s *segment) scan(site *Site) (entries []entry, err error) {
	header := make([]byte, recordSize)
	if err := disk.ReadPadded(s.file, header, 0); err != nil {
		return nil, err
	}
	if string(header[:len(segmentMagic)]) != segmentMagic {
		return nil, disk.Damaged(s.path, "its header is invalid")
	}
	for offset := int64(len(segmentMagic)); offset < s.length; {
		if err := disk.ReadPadded(s.file, header, offset); err != nil {
			return nil, err
		}
		length, outlineLength := binary.LittleEndian.Uint32(header), binary.LittleEndian.Uint32(header[4:])
		if crc32.Checksum(header[:20], disk.Castagnoli) != binary.LittleEndian.Uint32(header[20:]) ||
			length > batch.MaxEncodedBytes || outlineLength > length {
			return nil, disk.Damaged(s.path, "the record at byte %d is invalid", offset)
		}
		encoded := make([]byte, outlineLength)
		if err := disk.ReadPadded(s.file, encoded, offset+recordSize); err != nil {
			return nil, err
		}
		outline, _, err := batch.ReadOutline(encoded)
		if err != nil {
			return nil, disk.Damaged(s.path, "the batch at byte %d: %v", offset, err)
		}
		e := entry{
			point: outline.Point, opened: timeline.Past(time.Unix(0, int64(binary.LittleEndian.Uint64(header[8:])))),
			segment: s, offset: offset, end: offset + recordSize + int64(length),
		}
		for _, written := range outline.Written {
			e.bytes += written.Bytes()
		}
		site.note(&s.changed, outline.Zeroed, outline.Written)
		entries, offset = append(entries, e), e.end
	}
	return entries, nil
}
