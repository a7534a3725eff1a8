package delta

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// compareStride is how much bytes.Equal, which uses vector instructions, is given at once.
const compareStride = 256

// commonPrefix returns the number of bytes that a and b both start with.
func commonPrefix(a, b []byte) int {
	limit := min(len(a), len(b))
	n := 0
	for n+8 <= limit {
		if differ := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); differ != 0 {
			return n + bits.TrailingZeros64(differ)/8
		}
		// Most comparisons end early. One that has not is likely to go far.
		if n += 8; n == 32 {
			for n+compareStride <= limit && bytes.Equal(a[n:n+compareStride], b[n:n+compareStride]) {
				n += compareStride
			}
		}
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}

// commonSuffix returns the number of bytes that a and b both end with.
func commonSuffix(a, b []byte) int {
	limit := min(len(a), len(b))
	a, b = a[len(a)-limit:], b[len(b)-limit:]
	rest := limit
	for ; rest >= 8; rest -= 8 {
		if differ := binary.LittleEndian.Uint64(a[rest-8:]) ^ binary.LittleEndian.Uint64(b[rest-8:]); differ != 0 {
			return limit - rest + bits.LeadingZeros64(differ)/8
		}
	}
	for rest > 0 && a[rest-1] == b[rest-1] {
		rest--
	}
	return limit - rest
}

// firstEqualWord returns the first multiple of four at which a and b have eight
// bytes in common, or -1. Any eleven common bytes include such a word.
func firstEqualWord(a, b []byte) int {
	limit := min(len(a), len(b))
	a, b = a[:limit:limit], b[:limit:limit]
	for n := 0; n <= limit-8; n += 4 {
		if binary.LittleEndian.Uint64(a[n:n+8]) == binary.LittleEndian.Uint64(b[n:n+8]) {
			return n
		}
	}
	return -1
}
