package history

import (
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"math"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/disk"
	"rmirror/internal/timeline"
)

// A batch has one entry or more, with its blocks in order of address.
//
//	0   length    u32, of the body
//	4   checksum  u32, CRC-32C of the body
//	8   seal      u32, CRC-32C of bytes 0 to 8, continued from the entry's position
//	12  body      flags     byte
//	              sequence  varint
//	              clock     varint, in milliseconds
//	              next      varint: the address at which the batch goes on, or 0
//	              point varint, stamp u64, amount and total (2 varints each),
//	              events (length, JSON)                            if flagFirst
//	              count, then for each block: gap << 2 | form, and
//	              the CRC-32C of its old content unless that is zeroes
//	              payload: 4 KiB for each block that is not zeroes; zstd if flagPacked
//
// The seal lets a scan find the next entry after damage.
const (
	headerBytes  = 12
	maxBodyBytes = 1 << 20

	// An entry is read as a whole, so it holds little.
	maxPayloadBlocks = 16
	maxVersions      = 256
)

const (
	flagFirst = 1 << iota
	flagBreak
	flagPacked
)

// form is how a block's old content is stored.
type form uint8

const (
	zeroes form = iota
	whole
	parity // XOR with the content that replaced it

	formBits = 2
)

// version is the old content of one block.
type version struct {
	address  block.Address
	form     form
	checksum uint32
	slot     int // in the payload
}

type entry struct {
	Head // only its Sequence unless first
	// first begins a batch, and breaks says that batches before it are missing.
	first, breaks bool
	// clock is for how long the log had been open, over all runs.
	clock time.Duration
	next  block.Address
	total Amount // before the batch

	versions []version
	payload  []byte
	packed   bool
}

func (e *entry) moment(at position) Moment { return Moment{e.Point, e.Stamp, e.total, at} }

func checksum(data []byte) uint32 { return crc32.Checksum(data, disk.Castagnoli) }

func seal(header []byte, at position) uint32 {
	return crc32.Update(uint32(at)^uint32(at>>32), disk.Castagnoli, header[:8])
}

func (e *entry) flags() (flags byte) {
	for bit, set := range [...]bool{e.first, e.breaks, e.packed} {
		if set {
			flags |= 1 << bit
		}
	}
	return flags
}

func appendUvarints(out []byte, numbers ...uint64) []byte {
	for _, number := range numbers {
		out = binary.AppendUvarint(out, number)
	}
	return out
}

func (a Amount) append(out []byte) []byte {
	return appendUvarints(out, uint64(a.Written), uint64(a.Discarded))
}

func readAmount(r *codec.Reader) Amount { return Amount{int64(r.Uvarint()), int64(r.Uvarint())} }

// append appends the entry's encoding, for a position.
func (e *entry) append(out []byte, at position) []byte {
	start := len(out)
	out = append(append(out, make([]byte, headerBytes)...), e.flags())
	out = appendUvarints(out, uint64(e.Sequence), uint64(e.clock.Milliseconds()), uint64(e.next))
	if e.first {
		out = binary.LittleEndian.AppendUint64(binary.AppendUvarint(out, uint64(e.Point)), uint64(e.Stamp))
		var events []byte
		if e.Events != nil {
			events, _ = json.Marshal(e.Events) // names and numbers cannot fail
		}
		out = codec.AppendBytes(e.total.append(e.Amount.append(out)), events)
	}
	out = binary.AppendUvarint(out, uint64(len(e.versions)))
	var previous block.Address
	for _, v := range e.versions {
		// An address may take all 64 bits, so the form cannot share the first one's.
		if previous == 0 {
			out, previous = binary.AppendUvarint(out, uint64(v.address)), v.address
		}
		out, previous = binary.AppendUvarint(out, uint64(v.address-previous)<<formBits|uint64(v.form)), v.address
		if v.form != zeroes {
			out = binary.LittleEndian.AppendUint32(out, v.checksum)
		}
	}
	out = append(out, e.payload...)

	header, body := out[start:], out[start+headerBytes:]
	binary.LittleEndian.PutUint32(header, uint32(len(body)))
	binary.LittleEndian.PutUint32(header[4:], checksum(body))
	binary.LittleEndian.PutUint32(header[8:], seal(header, at))
	return out
}

// entryLength returns the length of the entry that a header begins, or 0 if it begins none.
func entryLength(header []byte, at position) int {
	length := binary.LittleEndian.Uint32(header)
	if length == 0 || length > maxBodyBytes || binary.LittleEndian.Uint32(header[8:]) != seal(header, at) {
		return 0
	}
	return headerBytes + int(length)
}

// parseEntry checks and reads an entry. The payload points into encoded.
func parseEntry(encoded []byte) (*entry, bool) {
	body := encoded[headerBytes:]
	if binary.LittleEndian.Uint32(encoded[4:]) != checksum(body) {
		return nil, false
	}
	r := codec.NewReader(body)
	flags := r.Byte()
	e := &entry{first: flags&flagFirst != 0, breaks: flags&flagBreak != 0, packed: flags&flagPacked != 0}
	e.Sequence = Sequence(r.Uvarint())
	e.clock = time.Duration(r.Count(math.MaxInt64/int(time.Millisecond))) * time.Millisecond
	e.next = block.Address(r.Uvarint())
	if e.first {
		e.Point, e.Stamp, e.Amount, e.total = timeline.Point(r.Uvarint()), timeline.Stamp(r.Uint64()), readAmount(r), readAmount(r)
		if events := r.Bytes(maxBodyBytes); len(events) > 0 && json.Unmarshal(events, &e.Events) != nil {
			return nil, false
		}
	}
	e.versions = readVersions(r)
	e.payload = r.Take(r.Len())
	return e, r.Err() == nil
}

func readVersions(r *codec.Reader) []version {
	versions := make([]version, r.Count(maxVersions))
	var address block.Address
	slots := 0
	for i := range versions {
		if i == 0 {
			address = block.Address(r.Uvarint())
		}
		lead := r.Uvarint()
		address += block.Address(lead >> formBits)
		versions[i] = version{address: address, form: form(lead % (1 << formBits)), slot: slots}
		if versions[i].form == zeroes {
			continue
		}
		if field := r.Take(4); field != nil {
			versions[i].checksum = binary.LittleEndian.Uint32(field)
		}
		if slots++; slots > maxPayloadBlocks || versions[i].form > parity {
			r.Fail("an entry's blocks make no sense")
		}
	}
	return versions
}

// payloadBytes returns the payload's length when it is not packed.
func (e *entry) payloadBytes() (length int) {
	for _, v := range e.versions {
		if v.form != zeroes {
			length += block.Size
		}
	}
	return length
}
