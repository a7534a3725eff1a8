package transport

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// Key is the secret that two sites share.
type Key struct{ secret [32]byte }

// KeyPrefix starts a key's text.
const KeyPrefix = "rmirror-key-1:"

// GenerateKey returns a new random key.
func GenerateKey() (key Key) {
	_, _ = rand.Read(key.secret[:]) // never fails
	return key
}

// Text returns the key as one word.
func (k Key) Text() string { return KeyPrefix + hex.EncodeToString(k.secret[:]) }

// String keeps the secret out of logs.
func (Key) String() string { return "(key)" }

// Derive returns a secret for another purpose, which says nothing about the key.
func (k Key) Derive(purpose string) [32]byte {
	derived, _ := hkdf.Key(sha256.New, k.secret[:], nil, "rmirror "+purpose, 32) // fails only for a great length
	return [32]byte(derived)
}

// ID returns a name for the key that is the same on every site, and need not be kept secret.
func (k Key) ID() string {
	derived := k.Derive("key id")
	return hex.EncodeToString(derived[:4])
}

// ParseKey reads what Text wrote, with any spaces around it.
func ParseKey(text []byte) (key Key, err error) {
	digits, isKey := strings.CutPrefix(strings.TrimSpace(string(text)), KeyPrefix)
	secret, err := hex.DecodeString(digits)
	if !isKey || err != nil || len(secret) != len(key.secret) {
		return Key{}, fmt.Errorf("a key is %q and exactly 64 hexadecimal digits", KeyPrefix)
	}
	return Key{[32]byte(secret)}, nil
}
