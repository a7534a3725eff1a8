package delta

import (
	"slices"
	"sync"

	"rmirror/internal/block"
)

// Search is what the parts of one batch share while deep scripts are written for
// them. Its stages follow each other:
//
//  1. Scan finds a part's landmarks.
//  2. Link ties each landmark to the last one with the same key.
//  3. Encoder.Deep writes a part's script.
//  4. Finish teaches the index the batch's content.
//
// Different parts may go through stage 1, or stage 3, at the same time. The index
// changes only in stage 4, so the scripts do not depend on their timing.
type Search struct {
	target Target
	before Volumes
	index  *Index

	parts []survey
	last  []anchor // Link's table
}

// survey is what is known of one part. It takes about a twentieth of the part's size.
type survey struct {
	random    [partBlocks]bool
	landmarks []anchor
	// back has, for each landmark, the distance to the last one with its key, or 0.
	back []uint32
	// pins is of the part's literals.
	pins []anchor
}

// dropPinsFrom forgets the pins of bytes that turn out not to be literals.
func (s *survey) dropPinsFrom(position int) {
	for len(s.pins) > 0 && int(s.pins[len(s.pins)-1].position) >= position {
		s.pins = s.pins[:len(s.pins)-1]
	}
}

const (
	maxLinkSlots = 1 << 17
	// maxPins bounds what one batch teaches the index about its literals.
	maxPins = 1 << 17
	// randomThinning is how many times fewer landmarks are kept in random bytes,
	// which recur as whole blocks or files if at all.
	randomThinning = 4
)

var searchPool = sync.Pool{New: func() any { return new(Search) }}

// NewSearch starts a search. index may be nil.
func NewSearch(target Target, before Volumes, index *Index) *Search {
	s := searchPool.Get().(*Search)
	s.target, s.before, s.index = target, before, index
	s.parts = slices.Grow(s.parts[:0], target.Parts())[:target.Parts()]
	return s
}

// Scan finds the landmarks of a part.
func (s *Search) Scan(number int) {
	part := &s.parts[number]
	found := part.landmarks[:0]
	for i, data := range PartOf(s.target.Blocks, number) {
		first := len(found)
		found = landmarks.find(found, data, block.Size, number*PartSize+i*block.Size)
		if part.random[i] = LooksRandom(data); part.random[i] {
			kept := slices.DeleteFunc(found[first:], func(a anchor) bool { return a.key%randomThinning != 0 })
			found = found[:first+len(kept)]
		}
	}
	part.landmarks, part.back, part.pins = found, part.back[:0], part.pins[:0]
}

// Link finds the landmarks that recur within the batch.
func (s *Search) Link() {
	slots := 1
	for i := range s.parts {
		slots = min(slots+2*len(s.parts[i].landmarks), maxLinkSlots)
	}
	s.last = slices.Grow(s.last[:0], slots)[:slots]
	clear(s.last)
	for i := range s.parts {
		part := &s.parts[i]
		for _, here := range part.landmarks {
			last := &s.last[here.key.slot(slots)]
			var back uint32
			if last.key == here.key {
				back = here.position - last.position
			}
			part.back, *last = append(part.back, back), here
		}
	}
}

// Finish adds the batch's content to the index, and ends the search.
func (s *Search) Finish() {
	if s.index != nil {
		for i := range s.parts {
			s.index.landmarks.learn(s.parts[i].landmarks, s.target.Addresses)
			s.index.pins.learn(s.parts[i].pins, s.target.Addresses)
		}
	}
	s.target, s.before, s.index = Target{}, Volumes{}, nil
	searchPool.Put(s)
}
