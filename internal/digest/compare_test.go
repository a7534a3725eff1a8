package digest

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rmirror/internal/block"
)

// sparse is a view in which each block that is there holds one byte.
type sparse map[block.Address]byte

func (s sparse) ReadBlocks(into []byte, start block.Address) error {
	clear(into)
	for i := range len(into) / block.Size {
		into[i*block.Size+17] = s[start+block.Address(i)]
	}
	return nil
}

func (s sparse) FirstData(e block.Extent) (block.Address, error) {
	for at := range s {
		if e.Contains(at) {
			e.End = at
		}
	}
	return e.End, nil
}

func TestCompareFindsExactlyTheBlocksThatDiffer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		volume := block.Span(1, rapid.Int64Range(0, 100).Draw(t, "start")*block.Size, 10<<40)
		ours, theirs := sparse{}, sparse{}
		// Enough units, now and then, that an answer covers only a part.
		for i := range rapid.SampledFrom([]block.Address{0, 3, 3, 3, 3, 3, 3, 200}).Draw(t, "units") {
			at := volume.Start + i*1_000_003 + block.Address(rapid.IntRange(0, 70).Draw(t, "block"))
			for _, side := range []sparse{ours, theirs} {
				if fill := rapid.ByteRange(0, 3).Draw(t, "fill"); fill < 3 {
					side[at] = fill
				}
			}
		}
		var want, got block.Set
		for _, side := range []sparse{ours, theirs} {
			for at := range side {
				if ours[at] != theirs[at] {
					want.Add(block.Extent{Start: at, End: at + 1})
				}
			}
		}
		for rest := volume; !rest.Empty(); {
			differing, end, err := Compare(ours, func(q Question) (Answer, error) { return Compute(theirs, q) }, rest, nil)
			if err != nil {
				t.Fatal(err)
			}
			got.Merge(differing)
			rest.Start = end
		}
		if got, want := slices.Collect(got.All()), slices.Collect(want.All()); !slices.Equal(got, want) {
			t.Fatalf("found %v, want %v", got, want)
		}
	})
}
