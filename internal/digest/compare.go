package digest

import (
	"fmt"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/random"
)

// Asker puts a question to the other site.
type Asker func(Question) (Answer, error)

// Lister returns at least the blocks of an extent that hold data.
type Lister func(block.Extent) (*block.Set, error)

// Compare compares the first part of an extent, up to end, and returns the blocks in
// it that differ. If list is not nil, it stands in for reading a part in which the
// other site has nothing, and the result may then hold blocks of zeroes too.
func Compare(local block.View, ask Asker, e block.Extent, list Lister) (differing *block.Set, end block.Address, err error) {
	q := Question{Extents: []block.Extent{e}, Seed: random.Uint64()}
	theirs, err := askChecked(ask, q)
	if err != nil {
		return nil, 0, err
	}
	if len(theirs.Sums) == 0 && list != nil {
		differing, err = list(block.Extent{Start: e.Start, End: theirs.End})
		return differing, theirs.End, err
	}
	units, end, err := unmatched(local, q, theirs)
	if err != nil {
		return nil, 0, err
	}

	differing, err = CompareBlocks(local, ask, units)
	return differing, end, err
}

// CompareBlocks returns those of some blocks that differ. It empties the set.
func CompareBlocks(local block.View, ask Asker, suspects *block.Set) (*block.Set, error) {
	differing := new(block.Set)
	for !suspects.Empty() {
		q := Question{Extents: slices.Collect(suspects.All()), ByBlock: true, Seed: random.Uint64()}
		q.Extents = q.Extents[:min(len(q.Extents), maxSums)]
		theirs, err := askChecked(ask, q)
		if err != nil {
			return nil, err
		}
		blocks, reached, err := unmatched(local, q, theirs)
		if err != nil {
			return nil, err
		}
		differing.Merge(blocks)
		for _, e := range q.Extents {
			suspects.Remove(e.Intersect(block.Extent{End: reached}))
		}
	}
	return differing, nil
}

func askChecked(ask Asker, q Question) (Answer, error) {
	a, err := ask(q)
	if err != nil {
		return a, err
	}
	start, end := q.Extents[0].Start, q.Extents[len(q.Extents)-1].End
	if a.End <= start || a.End > end || len(a.Sums) > 0 && a.Sums[0].Start < start {
		return a, fmt.Errorf("%w: an answer does not fit its question", codec.ErrMalformed)
	}
	return a, nil
}

// unmatched returns the units that do not have the same hash on both sites, as far
// as both have come.
func unmatched(local block.View, q Question, theirs Answer) (units *block.Set, end block.Address, err error) {
	ours, err := Compute(local, q)
	if err != nil {
		return nil, 0, err
	}
	end = min(ours.End, theirs.End)
	odd := map[Sum]bool{}
	for _, sum := range slices.Concat(ours.Sums, theirs.Sums) {
		odd[sum] = !odd[sum]
	}
	units = new(block.Set)
	for sum, differs := range odd {
		if differs && sum.End <= end {
			units.Add(sum.Extent)
		}
	}
	return units, end, nil
}
