// Package random is the storage code's one source of chance. It is unpredictable in
// a daemon, and a simulation can seed it through testing/cryptotest.
package random

import (
	"crypto/rand"
	"encoding/binary"
)

// Uint64 returns 64 random bits.
func Uint64() uint64 {
	var bits [8]byte
	_, _ = rand.Read(bits[:]) // never fails
	return binary.LittleEndian.Uint64(bits[:])
}
