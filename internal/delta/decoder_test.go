package delta

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

// patterned is a group in which every byte follows from its place.
type patterned struct{}

func byteAt(volume block.VolumeID, offset int64) byte { return byte(int64(volume) + offset%251) }

func (patterned) ReadBlocks(into []byte, start block.Address) error {
	for i := range into {
		into[i] = byteAt(start.Volume(), start.Offset()+int64(i))
	}
	return nil
}

var firstPart = randomBytes(1, PartSize)

// secondPart returns three blocks to fill, in two extents.
func secondPart() Part {
	first := block.At(1, 1<<20)
	return Part{Number: 1, Addresses: []block.Address{first, first + 1, first + 9}, Data: make([]byte, 3*block.Size)}
}

func follow(p Part, steps []step, literals []byte) error {
	var h history
	s := Script{Literals: literals}
	for _, next := range steps {
		s.Ops = h.appendStep(s.Ops, next)
	}
	return new(Decoder).Deep(p, s, patterned{}, func(int) []byte { return firstPart })
}

func TestDeepScriptsMeanWhatTheFormatSays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p, want := secondPart(), slices.Clone(firstPart)
		var steps []step
		var literals []byte
		addLiterals := func(n int) {
			data := randomBytes(byte(n), n)
			literals, want = append(literals, data...), append(want, data...)
		}
		for p.end()-len(want) > 2000 {
			next := step{literals: rapid.IntRange(0, 50).Draw(t, "literals"), length: rapid.IntRange(minCopy, 1900).Draw(t, "length")}
			addLiterals(next.literals)
			position := int64(len(want))
			switch next.source.space = space(rapid.Int64Range(-1, 3).Draw(t, "space")); next.source.space {
			case earlier:
				next.source.shift = -rapid.Int64Range(1, position).Draw(t, "distance")
			case replaced:
				next.source.shift = rapid.Int64Range(PartSize-position, int64(p.end()-next.length)-position).Draw(t, "shift")
			default:
				next.source.shift = rapid.SampledFrom([]int64{-PartSize, 5, block.MaxVolumeSize - 2*PartSize}).Draw(t, "shift")
			}
			for offset := position + next.source.shift; len(want) < int(position)+next.length; offset++ {
				switch next.source.space {
				case earlier:
					want = append(want, want[offset])
				case replaced:
					want = append(want, byteAt(1, p.Addresses[(offset-PartSize)/block.Size].Offset()+offset%block.Size))
				default:
					want = append(want, byteAt(block.VolumeID(next.source.space), offset))
				}
			}
			steps = append(steps, next)
		}
		addLiterals(p.end() - len(want))
		if err := follow(p, steps, literals); err != nil || !bytes.Equal(p.Data, want[PartSize:]) {
			t.Fatalf("the steps %v give other bytes, or fail: %v", steps, err)
		}
	})
}

func TestDeepScriptsMayNotReachOutOfRange(t *testing.T) {
	const whole = 3 * block.Size
	for name, s := range map[string]step{
		"too many literals":          {1, whole - 1, inPlace},
		"too long":                   {0, whole + 1, inPlace},
		"too short":                  {0, whole - 1, inPlace},
		"before the old content":     {0, whole, source{replaced, -1}},
		"past the old content":       {0, whole, source{replaced, 1}},
		"before the batch":           {0, whole, source{earlier, -PartSize - 1}},
		"bytes not yet rebuilt":      {0, whole, source{earlier, 0}},
		"before a volume":            {0, whole, source{1, -PartSize - 1}},
		"past the largest volume":    {0, whole, source{1, block.MaxVolumeSize - PartSize - whole + 1}},
		"a volume that cannot exist": {0, whole, source{1 << 28, 0}},
	} {
		if err := follow(secondPart(), []step{s}, nil); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("%s: got %v, want it to be malformed", name, err)
		}
	}
}

// FuzzScripts checks that a script which is accepted decides every byte of its
// part, so that nothing of the memory's last use shows through.
func FuzzScripts(f *testing.F) {
	f.Add(true, []byte{1, 2, 5, 1, 1}, []byte{7})
	f.Add(false, new(history).appendStep(nil, step{1, 3*block.Size - 1, source{earlier, -9}}), []byte{7})
	f.Add(false, new(history).appendStep(nil, step{0, 3*block.Size - 1, source{2, 9}}), []byte{7})
	d := new(Decoder)
	f.Fuzz(func(t *testing.T, xor bool, ops, literals []byte) {
		clean, dirty := secondPart(), secondPart()
		copy(dirty.Data, firstPart)
		for _, p := range []Part{clean, dirty} {
			var err error
			if xor {
				err = d.XOR(p, Script{ops, literals}, patterned{})
			} else {
				err = d.Deep(p, Script{ops, literals}, patterned{}, func(int) []byte { return firstPart })
			}
			if errors.Is(err, codec.ErrMalformed) {
				return
			} else if err != nil {
				t.Fatal(err)
			}
		}
		if !bytes.Equal(clean.Data, dirty.Data) {
			t.Fatal("the result depends on what the memory held")
		}
	})
}
