package transport

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Key is the secret that two sites share.
type Key struct{ secret [32]byte }

const keyPrefix = "rmirror-key-1:"

// GenerateKey returns a new random key.
func GenerateKey() (key Key) {
	_, _ = rand.Read(key.secret[:]) // never fails
	return key
}

// Text returns the key as one line, without its end.
func (k Key) Text() string { return keyPrefix + hex.EncodeToString(k.secret[:]) }

// String keeps the secret out of logs.
func (Key) String() string { return "(key)" }

// ParseKey reads what Text wrote, also after an editor has added a byte-order mark,
// changed it to UTF-16, or put spaces and line breaks around or into it.
func ParseKey(file []byte) (key Key, err error) {
	decoded, _, err := transform.Bytes(unicode.BOMOverride(unicode.UTF8.NewDecoder()), file)
	if err != nil {
		return Key{}, err
	}
	text := strings.Join(strings.Fields(string(decoded)), "")
	digits, isKey := strings.CutPrefix(text, keyPrefix)
	switch secret, err := hex.DecodeString(digits); {
	case text == "":
		return Key{}, errors.New("it is empty")
	case !isKey:
		return Key{}, fmt.Errorf("it does not start with %q", keyPrefix)
	case err != nil || len(secret) != len(key.secret):
		return Key{}, fmt.Errorf("it must have exactly 64 hexadecimal digits after %q", keyPrefix)
	default:
		copy(key.secret[:], secret)
		return key, nil
	}
}
