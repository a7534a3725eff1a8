package delta

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rmirror/internal/block"
)

func randomBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

func TestVectorMarksAreThePortableOnes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		words, skew := rapid.IntRange(0, 64).Draw(t, "words"), rapid.IntRange(0, 63).Draw(t, "skew")
		data := randomBytes(rapid.Byte().Draw(t, "seed"), skew+64*words+7)[skew:]
		above := rapid.SampledFrom([]int32{landmarks.above, pins.above, 0, -1 << 30}).Draw(t, "above")
		got, want := make([]uint64, words+1), make([]uint64, words+1)
		mark(got[:words], data, above)
		markPortably(want[:words], data, above)
		if !slices.Equal(got, want) {
			t.Fatalf("got %x, want %x", got, want)
		}
	})
}

func TestAnchorsMoveWithTheirContent(t *testing.T) {
	const shift = 77
	data := randomBytes(1, 2*block.Size)
	for g, expected := range map[*grain]int{&landmarks: block.Size / 256, &pins: block.Size / 32} {
		moved := g.find(nil, data[shift:], block.Size, shift)
		common := slices.DeleteFunc(g.find(nil, data, block.Size, 0), func(a anchor) bool { return !slices.Contains(moved, a) })
		if len(common) < expected/2 || len(moved) > 2*expected {
			t.Errorf("%d of %d anchors stay, want about %d", len(common), len(moved), expected)
		}
		if found := g.find(nil, make([]byte, block.Size), block.Size, 0); len(found) > 0 {
			t.Errorf("zeroes have %d anchors", len(found))
		}
	}
}

func TestComparisonsFindTheFirstAndLastDifference(t *testing.T) {
	a := randomBytes(2, 3*compareStride+5)
	for i := range a {
		b := slices.Clone(a)
		if commonPrefix(a, b[:i]) != i || commonSuffix(a, b[i:]) != len(a)-i {
			t.Fatalf("a prefix or a suffix, cut at %d, is not wholly common", i)
		}
		b[i] ^= 1 << (i % 8)
		if prefix, suffix := commonPrefix(a, b), commonSuffix(a, b); prefix != i || suffix != len(a)-1-i {
			t.Fatalf("with byte %d changed, the prefix is %d and the suffix %d", i, prefix, suffix)
		}
	}
}

func TestOnlyRandomBytesLookRandom(t *testing.T) {
	random := randomBytes(3, 8*block.Size)
	if !LooksRandom(random) {
		t.Error("random bytes do not look random")
	}
	for name, data := range map[string][]byte{
		"text":               bytes.Repeat([]byte("The quick brown fox jumps over 1 lazy dog. "), 200),
		"one block of zeros": slices.Concat(random, make([]byte, block.Size)),
		"less than a block":  random[:100],
	} {
		if LooksRandom(data) {
			t.Errorf("%s looks random", name)
		}
	}
}
