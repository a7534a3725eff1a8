package journal

import (
	"encoding/binary"
	"hash/crc32"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// The file is a header, a voucher and a ring of records. Numbers are little-endian.
//
//	header, at 0                      voucher, at 512
//	0   magic     "RMJOURN\n"         0   position  u64, up to which the ring was synced
//	8   version   u32                 8   checksum  u32, of the 8 bytes before
//	12  capacity  u64, of the ring
//	20  checksum  u32, of the 20 bytes before
//
//	record, from 4096 on
//	0   checksum  u32, of the rest of the record and its payload
//	4   length    u32, of the payload
//	8   tag       u64, the record's position XOR the salt in force
//	16  argument  u64, by kind
//	24  kind      u8
//	25  last      u8, 1 in the last record of a transaction
//	26  payload
//
// Checksums are CRC-32C. The tag rejects what earlier laps and earlier runs left
// in the ring, and the salt is secret from applications, whose data cannot
// therefore pass for a record.
const (
	// Version is the version of the format.
	Version = 1

	magic         = "RMJOURN\n"
	headerSize    = 24
	voucherOffset = 512
	voucherSize   = 12
	ringOffset    = 4096
	recordSize    = 26

	// MaxPayload bounds the data of one record.
	MaxPayload = 1 << 20
)

// Kind says what a record means.
type Kind uint8

const (
	// Write holds whole blocks. The argument is the first one's address.
	Write Kind = iota + 1
	// Zero zeroes the blocks from the argument up to the u64 in its payload.
	Zero
	// Seal ends a batch. Its payload is the batch's head.
	Seal

	// start begins a run of the daemon. The argument is the salt from here on.
	start
	// wrap says that the next record is at the start of the ring. The argument is XORed
	// into the salt, so that it never leads to what followed an earlier wrap that was lost.
	wrap
)

// Record is one entry of the journal.
type Record struct {
	Kind   Kind
	Extent block.Extent // of Write and Zero
	Data   []byte       // of Write and Seal
	// Last ends a transaction. Replay yields all of a transaction or none of it.
	Last bool

	salt uint64 // of start and wrap
}

// Position is a place between two transactions, from which replay can start.
type Position struct {
	// Offset counts bytes from the journal's creation, through all laps of the ring.
	Offset int64  `json:"offset"`
	Salt   uint64 `json:"salt"`
}

func (r *Record) size() int64 {
	if r.Kind == Zero {
		return recordSize + 8
	}
	return recordSize + int64(len(r.Data))
}

// appendHeader appends all of the record but its Data.
func (r *Record) appendHeader(out []byte, at Position) []byte {
	begin := len(out)
	out = append(out, 0, 0, 0, 0)
	out = binary.LittleEndian.AppendUint32(out, uint32(r.size()-recordSize))
	out = binary.LittleEndian.AppendUint64(out, uint64(at.Offset)^at.Salt)
	argument, last := uint64(r.Extent.Start), byte(0)
	if r.Kind == start || r.Kind == wrap {
		argument = r.salt
	}
	if r.Last {
		last = 1
	}
	out = append(binary.LittleEndian.AppendUint64(out, argument), byte(r.Kind), last)
	if r.Kind == Zero {
		out = binary.LittleEndian.AppendUint64(out, uint64(r.Extent.End))
	}
	sum := crc32.Update(crc32.Checksum(out[begin+4:], disk.Castagnoli), disk.Castagnoli, r.Data)
	binary.LittleEndian.PutUint32(out[begin:], sum)
	return out
}

// claimedSize returns the size of the record that a header claims to begin at a position.
func claimedSize(header []byte, at Position) (size int64, ok bool) {
	length := binary.LittleEndian.Uint32(header[4:])
	return recordSize + int64(length), length <= MaxPayload && binary.LittleEndian.Uint64(header[8:]) == uint64(at.Offset)^at.Salt
}

// parseRecord reads a whole record. Data points into raw.
func parseRecord(raw []byte) (r Record, ok bool) {
	if binary.LittleEndian.Uint32(raw) != crc32.Checksum(raw[4:], disk.Castagnoli) {
		return r, false
	}
	argument, payload := binary.LittleEndian.Uint64(raw[16:]), raw[recordSize:]
	r = Record{Kind: Kind(raw[24]), Last: raw[25] == 1}
	switch first := block.Address(argument); {
	case r.Kind == Write && len(payload)%block.Size == 0:
		r.Extent, r.Data = block.Extent{Start: first, End: first + block.Address(len(payload)/block.Size)}, payload
	case r.Kind == Zero && len(payload) == 8:
		r.Extent = block.Extent{Start: first, End: block.Address(binary.LittleEndian.Uint64(payload))}
	case r.Kind == Seal:
		r.Data = payload
	case r.Kind == start || r.Kind == wrap:
		r.salt = argument
	default:
		return r, false
	}
	return r, true
}

func withChecksum(field []byte) []byte {
	return binary.LittleEndian.AppendUint32(field, crc32.Checksum(field, disk.Castagnoli))
}

func hasChecksum(field []byte) bool {
	end := len(field) - 4
	return binary.LittleEndian.Uint32(field[end:]) == crc32.Checksum(field[:end], disk.Castagnoli)
}
