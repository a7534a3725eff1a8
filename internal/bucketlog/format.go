package bucketlog

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"time"

	"rmirror/internal/disk"
)

// A segment is a header, a voucher and records. Numbers are little-endian, and checksums CRC-32C.
//
//	header, at 0                                  voucher, at 512
//	0   magic     "RMPENDG\n"                     0   length    u64, up to which it was synced
//	8   version   u32                             8   checksum  u32, of the 8 bytes before
//	12  salt      u64
//	20  previous  u64, the length of the segment before
//	28  begun     i64, nanoseconds since 1970
//	36  checksum  u32, of the 36 bytes before
//
//	record, from 1024 on
//	0   checksum  u32, of the rest of the record
//	4   length    u32, of the payload
//	8   tag       u64, the record's offset XOR the salt
//	16  payload
const (
	// Version is the version of the format.
	Version = 1

	magic         = "RMPENDG\n"
	headerSize    = 40
	voucherOffset = 512
	voucherSize   = 12
	firstRecord   = 1024
	recordHeader  = 16

	// MaxPayload bounds a record.
	MaxPayload = 2 << 20
)

var le = binary.LittleEndian

type header struct {
	salt     uint64
	previous int64
	begun    time.Time
}

func withChecksum(fields []byte) []byte {
	return le.AppendUint32(fields, crc32.Checksum(fields, disk.Castagnoli))
}

func hasChecksum(fields []byte) bool {
	end := len(fields) - 4
	return le.Uint32(fields[end:]) == crc32.Checksum(fields[:end], disk.Castagnoli)
}

func (h header) encode() []byte {
	out := le.AppendUint64(le.AppendUint32([]byte(magic), Version), h.salt)
	return withChecksum(le.AppendUint64(le.AppendUint64(out, uint64(h.previous)), uint64(h.begun.UnixNano())))
}

func (s *segment) readHeader() (vouched int64, err error) {
	var page [voucherOffset + voucherSize]byte
	if err := disk.ReadPadded(s.file, page[:], 0); err != nil {
		return 0, err
	}
	if string(page[:len(magic)]) != magic || !hasChecksum(page[:headerSize]) {
		return 0, disk.Damaged(s.path, "its header is invalid")
	}
	if version := le.Uint32(page[8:]); version > Version {
		return 0, disk.NewerFormat(s.path, version, Version)
	}
	s.header = header{le.Uint64(page[12:]), int64(le.Uint64(page[20:])), time.Unix(0, int64(le.Uint64(page[28:])))}
	if voucher := page[voucherOffset:]; hasChecksum(voucher) {
		vouched = int64(le.Uint64(voucher))
	}
	return vouched, nil
}

// recordHeaderFor returns the header of the next record.
func (s *segment) recordHeaderFor(payload [][]byte) (head []byte, size int64) {
	for _, piece := range payload {
		size += int64(len(piece))
	}
	head = le.AppendUint64(le.AppendUint32(make([]byte, 4, recordHeader), uint32(size)), uint64(s.length)^s.salt)
	sum := crc32.Checksum(head[4:], disk.Castagnoli)
	for _, piece := range payload {
		sum = crc32.Update(sum, disk.Castagnoli, piece)
	}
	le.PutUint32(head, sum)
	return head, recordHeader + size
}

// readRecord reads the record at the segment's length into a buffer. It is empty if there is none.
func (s *segment) readRecord(buffer []byte) ([]byte, error) {
	record := slices.Grow(buffer[:0], recordHeader)[:recordHeader]
	if err := disk.ReadPadded(s.file, record, s.length); err != nil {
		return nil, err
	}
	size := le.Uint32(record[4:])
	if size > MaxPayload || le.Uint64(record[8:]) != uint64(s.length)^s.salt {
		return nil, nil
	}
	record = append(record, make([]byte, size)...)
	err := disk.ReadPadded(s.file, record[recordHeader:], s.length+recordHeader)
	if err != nil || le.Uint32(record) != crc32.Checksum(record[4:], disk.Castagnoli) {
		return nil, err
	}
	return record, nil
}
