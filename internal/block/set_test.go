package block

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// Extents are drawn around the border of two regions, in two volumes.
func drawExtent(t *rapid.T) Extent {
	start := At(rapid.SampledFrom([]VolumeID{1, 7}).Draw(t, "volume"), 0) + 1<<32 - 50 + Address(rapid.IntRange(0, 100).Draw(t, "start"))
	return Extent{start, start + Address(rapid.IntRange(0, 40).Draw(t, "length"))}
}

func blocksOf(extents []Extent) (blocks []Address) {
	for _, e := range extents {
		for at := e.Start; at < e.End; at++ {
			blocks = append(blocks, at)
		}
	}
	return blocks
}

func TestSetAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		set, reference := new(Set), map[Address]bool{}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				var other Set
				e := drawExtent(t)
				other.Add(e)
				set.Merge(&other)
				for _, at := range blocksOf([]Extent{e}) {
					reference[at] = true
				}
			},
			"remove": func(t *rapid.T) {
				e := drawExtent(t)
				set.Remove(e)
				maps.DeleteFunc(reference, func(at Address, _ bool) bool { return e.Contains(at) })
			},
			"save and load": func(t *rapid.T) {
				saved, err := set.MarshalBinary()
				if set = new(Set); err != nil || set.UnmarshalBinary(saved) != nil {
					t.Fatal("the set does not load")
				}
				clear(saved)
			},
			"split": func(t *rapid.T) {
				e := drawExtent(t)
				held, lacking := set.Split(e)
				for want, blocks := range map[bool][]Address{true: blocksOf(held), false: blocksOf(lacking)} {
					if !slices.Equal(blocks, slices.DeleteFunc(blocksOf([]Extent{e}), func(at Address) bool { return reference[at] != want })) {
						t.Fatalf("%v splits into %v and %v", e, held, lacking)
					}
				}
			},
			"": func(t *rapid.T) {
				if !slices.Equal(blocksOf(slices.Collect(set.All())), slices.Sorted(maps.Keys(reference))) ||
					set.Bytes() != int64(len(reference))*Size || set.Empty() != (len(reference) == 0) {
					t.Fatal("the set differs from the reference")
				}
			},
		})
	})
}

func TestCoarseningBoundsMemoryAndLosesNoBlock(t *testing.T) {
	const limit, count, stride = 32 << 10, 100_000, 37
	var set Set
	for i := range Address(count) {
		set.Add(Extent{At(1, 0) + i*stride, At(1, 0) + i*stride + 1})
		if i%1000 == 999 {
			if set.Coarsen(limit); set.memoryBytes() > limit {
				t.Fatalf("%d blocks take %d bytes", i, set.memoryBytes())
			}
		}
	}
	for i := range Address(count) {
		if _, lacking := set.Split(Extent{At(1, 0) + i*stride, At(1, 0) + i*stride + 1}); len(lacking) > 0 {
			t.Fatalf("block %d is lost", i*stride)
		}
	}
}

func TestNamesThatCouldLeaveAFolderOrBreakAURIAreRefused(t *testing.T) {
	for _, name := range []string{"", ".", "..", ".hidden", "-rf", "a/b", "a b", "a?b", "a@b", "a\x00b", "a\nb", "é", string(slices.Repeat([]byte{'a'}, 64))} {
		if CheckName(name) == nil {
			t.Errorf("%q is accepted", name)
		}
	}
	if err := CheckName("My-vol_1.0+x"); err != nil {
		t.Error(err)
	}
}
