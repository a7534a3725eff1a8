package disk

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"path/filepath"

	"rmirror/internal/block"
)

// StateFile holds one value, and replaces it atomically.
//
//	0   magic     "RMSTATE\n"
//	8   version   u32, of the value's schema
//	12  length    u32, of the value
//	16  checksum  u32, CRC-32C of bytes 0 to 16 and the value
//	20  value     JSON; anything may follow it
//
// A new value is written to a spare file, which then swaps places with the old
// one. Saving therefore needs no new space, and works on a full disk.
//
// It is not safe for concurrent use.
type StateFile[T any] struct {
	FS      FS
	Path    string
	Version uint32

	// settled says that the last swap is known to be on disk. Until then, the
	// file under the spare's name may be the one that power loss brings back.
	settled bool
}

const (
	stateMagic      = "RMSTATE\n"
	stateHeaderSize = 20
	maxStateSize    = 256 << 20
	spareRoom       = 16 << 10

	// SpareSuffix follows a state file's name in that of its spare.
	SpareSuffix = ".spare"
)

// Castagnoli is the polynomial of every CRC that rmirror stores.
var Castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrNewer is in the error for a file that a later release wrote.
var ErrNewer = errors.New("upgrade rmirror")

// NewerFormat returns the error for a file that a later release wrote.
func NewerFormat(path string, found, known uint32) error {
	return fmt.Errorf("%s has format version %d, and this rmirror reads up to %d; %w", path, found, known, ErrNewer)
}

// Load reads the value. IsMissing tells whether none was ever saved.
func (s *StateFile[T]) Load() (value T, err error) {
	file, err := s.FS.Open(s.Path, ReadOnly)
	if err != nil {
		return value, err
	}
	defer file.Close()
	var header [stateHeaderSize]byte
	if err := ReadPadded(file, header[:], 0); err != nil {
		return value, err
	}
	length := binary.LittleEndian.Uint32(header[12:])
	if string(header[:8]) != stateMagic || length > maxStateSize {
		return value, Damaged(s.Path, "its header is invalid")
	}
	body := make([]byte, length)
	if err := ReadPadded(file, body, stateHeaderSize); err != nil {
		return value, err
	}
	if stateChecksum(header[:], body) != binary.LittleEndian.Uint32(header[16:]) {
		return value, Damaged(s.Path, "its checksum is wrong")
	}
	if version := binary.LittleEndian.Uint32(header[8:]); version > s.Version {
		return value, NewerFormat(s.Path, version, s.Version)
	}
	if err := json.Unmarshal(body, &value); err != nil {
		return value, Damaged(s.Path, "%v", err)
	}
	return value, nil
}

// Settle makes what Load returns durable. A daemon that was killed during Save
// may have left a value that power loss would still take back.
func (s *StateFile[T]) Settle() error {
	err := s.FS.SyncDir(filepath.Dir(s.Path))
	s.settled = err == nil
	return err
}

// Save replaces the value durably. After a failure the file holds either value.
func (s *StateFile[T]) Save(value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	if len(body) > maxStateSize {
		return fmt.Errorf("%s would outgrow its limit of %d bytes", s.Path, maxStateSize)
	}
	header := binary.LittleEndian.AppendUint32([]byte(stateMagic), s.Version)
	header = binary.LittleEndian.AppendUint32(header, uint32(len(body)))
	header = binary.LittleEndian.AppendUint32(header, stateChecksum(header, body))

	first := !s.settled
	if first {
		if err := s.Settle(); err != nil {
			return err
		}
	}
	if err := s.writeSpare(header, body); err != nil {
		return err
	}
	if err := s.FS.Swap(s.Path+SpareSuffix, s.Path); err != nil {
		return err
	}
	if err := s.Settle(); err != nil {
		return err
	}
	if first {
		// A new file had nothing to swap with. Without a spare, only a full disk is worse off.
		_ = s.writeSpare()
	}
	return nil
}

func (s *StateFile[T]) writeSpare(pieces ...[]byte) error {
	spare, err := s.FS.Open(s.Path+SpareSuffix, Create)
	if err != nil {
		return err
	}
	defer spare.Close()
	_ = spare.Reserve(block.Range{Length: spareRoom}) // room to grow; the write reports what matters
	if len(pieces) == 0 {
		return nil
	}
	if err := spare.Write(0, pieces...); err != nil {
		return err
	}
	return spare.Sync()
}

func stateChecksum(header, body []byte) uint32 {
	return crc32.Update(crc32.Checksum(header[:16], Castagnoli), Castagnoli, body)
}
