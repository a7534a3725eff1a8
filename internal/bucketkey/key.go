// Package bucketkey encrypts what goes into an object store, and keeps the key for
// that under the keys of the link.
//
// Each object has an AES-256-GCM key of its own, derived with HKDF-SHA256 from the
// store's key and the object's name. An object under another name therefore fails
// its check, as does one that is altered.
package bucketkey

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// Version is the version of every object's format.
const Version = 1

// Key is the secret of one store. It is random, and never changes.
type Key [32]byte

// NewKey returns a new key.
func NewKey() (key Key) {
	_, _ = rand.Read(key[:]) // never fails
	return key
}

// String keeps the secret out of logs.
func (Key) String() string { return "(key)" }

func (k Key) derive(salt []byte, purpose string) []byte {
	derived, _ := hkdf.Key(sha256.New, k[:], salt, purpose, len(k)) // fails only for a vast length
	return derived
}

// Hide returns what stands for a name where the store's operator can see it.
func (k Key) Hide(name string) string { return hex.EncodeToString(k.derive(nil, "name "+name)[:16]) }

// Cipher seals the frames of one object, each under its number.
//
//	frame   AES-256-GCM of a byte that is 1 for zstd and 0 for none, and the content
type Cipher struct{ aead cipher.AEAD }

// Cipher returns the cipher of an object whose name is never given to other content.
func (k Key) Cipher(name string) Cipher { return k.salted(nil, name) }

func (k Key) salted(salt []byte, name string) Cipher {
	block, _ := aes.NewCipher(k.derive(salt, "object "+name)) // neither fails with a key of this size
	aead, _ := cipher.NewGCM(block)
	return Cipher{aead}
}

// maxContent bounds the content of a frame.
const maxContent = 128 << 20

// A channel that is made within a simulation cannot be used outside it. So the decoder is
// made at start-up, and the encoders are used through their streaming calls, which have none.
var (
	encoders = sync.Pool{New: func() any {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithEncoderCRC(false), zstd.WithWindowSize(128<<10), zstd.WithLowerEncoderMem(true)) // the options are constants
		return e
	}}
	decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(4), zstd.WithDecoderMaxMemory(maxContent))
)

func compress(out, content []byte) (_ []byte, smaller bool) {
	encoder, buffer := encoders.Get().(*zstd.Encoder), bytes.NewBuffer(out)
	encoder.ResetContentSize(buffer, int64(len(content)))
	_, err := encoder.Write(content)
	smaller = err == nil && encoder.Close() == nil && buffer.Len()-len(out) < len(content)
	encoder.Reset(nil) // which lets go of the buffer
	encoders.Put(encoder)
	return buffer.Bytes(), smaller
}

const stored, compressed = 0, 1

func nonce(frame uint64) []byte {
	return binary.LittleEndian.AppendUint64(make([]byte, 4, 12), frame)
}

// Seal compresses and encrypts a frame, and appends it to out.
func (c Cipher) Seal(out []byte, frame uint64, content []byte) []byte {
	start := len(out)
	out, smaller := compress(append(out, compressed), content)
	if !smaller {
		out = append(append(out[:start], stored), content...)
	}
	return c.aead.Seal(out[:start], nonce(frame), out[start:], nil)
}

// ErrAltered means that stored bytes are not those that were written.
var ErrAltered = errors.New("it has been altered, and fails its check")

// Open returns the content of a frame, whose memory it takes over.
func (c Cipher) Open(frame uint64, sealed []byte) ([]byte, error) {
	plain, err := c.aead.Open(sealed[:0], nonce(frame), sealed, nil)
	switch {
	case err != nil || len(plain) == 0:
		return nil, ErrAltered
	case plain[0] == stored:
		return plain[1:], nil
	}
	return decoder.DecodeAll(plain[1:], nil)
}

// A blob is an object that is read whole, and whose name may be used again.
//
//	0   magic    "RMBLOB\n"
//	7   version  u8
//	8   salt     24 random bytes; with the 8 before, they go into the key
//	32  frame 0
const (
	blobMagic      = "RMBLOB\n"
	blobHeaderSize = 32

	// MaxBlob bounds a manifest.
	MaxBlob = 4 << 20
)

// SealBlob returns the object that holds some content under a name.
func (k Key) SealBlob(name string, content []byte) []byte {
	header := append(append([]byte(blobMagic), Version), make([]byte, blobHeaderSize-len(blobMagic)-1)...)
	_, _ = rand.Read(header[len(blobMagic)+1:]) // never fails
	return k.salted(header, name).Seal(header, 0, content)
}

// OpenBlob returns the content of what SealBlob made, whose memory it takes over.
func (k Key) OpenBlob(name string, blob []byte) ([]byte, error) {
	if len(blob) < blobHeaderSize || !bytes.HasPrefix(blob, []byte(blobMagic)) {
		return nil, ErrAltered
	}
	if version := blob[len(blobMagic)]; version > Version {
		return nil, fmt.Errorf("it has format version %d, and this rmirror reads up to %d; upgrade rmirror", version, Version)
	}
	return k.salted(blob[:blobHeaderSize], name).Open(0, blob[blobHeaderSize:])
}
