package delta

import "rmirror/internal/block"

// Deep describes a part as literals and copies.
func (e *Encoder) Deep(p Part, s *Search) (Script, error) {
	if err := e.begin(p, s.before); err != nil {
		return Script{}, err
	}
	m := &e.matcher
	m.begin(p, s, &e.old)
	for position := p.start(); position < p.end(); {
		position = m.advance(position)
	}

	var h history
	position := p.start()
	for _, next := range m.matches {
		e.script.Ops = h.appendStep(e.script.Ops, step{next.start - position, next.length(), next.source})
		e.script.Literals = append(e.script.Literals, p.bytes(position, next.start)...)
		position = next.end
	}
	e.script.Literals = append(e.script.Literals, p.bytes(position, p.end())...)
	return e.script, m.err
}

// match says that a source has the target's bytes between two positions. The zero value is none.
type match struct {
	start, end int
	source     source
}

func (m match) length() int { return m.end - m.start }

func longer(a, b match) match {
	if b.length() > a.length() {
		return b
	}
	return a
}

// All of these are in bytes.
const (
	// minResumed is the shortest match worth a step if its source is known, and
	// minFound if the step must also spell the source out.
	minResumed = 12
	minFound   = 32
	// sourceCost is how much a new source must save over a known one.
	sourceCost = 16
	// window is how far one round of the matcher looks ahead.
	window = 256
	// patience is how far into a gap, or into a block within it, the matcher
	// looks hard. Beyond that it takes only a glance at each window.
	patience = 1024
	glance   = 32
)

// matcher covers a part with matches, from start to end. It tries the cheap
// before the dear:
//
//  1. Known sources, which resume after a few changed bytes: the bytes being
//     replaced, the last match, and where the block's first landmark was seen.
//  2. Landmarks in the gap before a known source resumes.
//  3. Pins in that gap.
//
// Every match is grown both ways against the real bytes, so it matters little
// where in it the search hits.
type matcher struct {
	spaces
	index   *Index
	survey  *survey
	maxPins int

	matches []match
	last    match // of matches; before the first, an empty one at the part's start

	blockEnd int    // of the block being matched
	scouted  source // for that block
	landmark int    // in the survey, the first that is not behind
	nearby   []anchor
}

func (m *matcher) begin(p Part, s *Search, old *oldContent) {
	m.part, m.target, m.before, m.old, m.err = p, s.target, s.before, old, nil
	m.cache.reset(s.before.Reader)
	m.index, m.survey, m.maxPins = s.index, &s.parts[p.Number], maxPins/len(s.parts)
	m.matches, m.last = m.matches[:0], match{end: p.start()}
	m.blockEnd, m.landmark = 0, 0
}

// advance does one round from a position, and returns where the next should start.
func (m *matcher) advance(position int) int {
	if position >= m.blockEnd {
		m.blockEnd = position&^(block.Size-1) + block.Size
		if same := m.extend(inPlace, position); same.end >= m.blockEnd && same.length() >= minResumed {
			return m.accept(same)
		}
		m.scouted = m.scout(position)
	}

	end := min(position+window, m.blockEnd)
	hopeful := position-max(m.last.end, m.blockEnd-block.Size) < patience
	var known match
	if hopeful {
		known = m.resume(position, end)
	} else {
		known = m.resume(position, position+glance)
	}
	// A short match may be mere padding within a row that is whole elsewhere.
	strong := known.length() >= minFound
	if strong {
		end = known.start
	} else if known.length() > 0 {
		end = known.end
	}

	found := m.search(position, end, hopeful)
	switch {
	case found.length() > 0 && (!strong || found.start+sourceCost <= known.start):
		return m.accept(found)
	case known.length() > 0:
		return m.accept(known)
	}
	return end
}

// resume returns the best match from a known source that starts between two
// positions: the one that covers the most, less what it skips.
func (m *matcher) resume(start, end int) (best match) {
	last := m.last.source
	if start-m.last.end >= window {
		last = inPlace // it has had its chance, and following it costs reads
	}
	known := [...]source{inPlace, last, m.scouted}
	for i, from := range known {
		if i > 0 && (from == inPlace || from == known[i-1]) {
			continue
		}
		found := m.firstMatch(from, start, end)
		if found.length() > 0 && (best.length() == 0 || found.length()-found.start > best.length()-best.start) {
			best, end = found, min(end, found.start+glance)
		}
	}
	return best
}

func (m *matcher) firstMatch(from source, start, end int) match {
	for {
		position, ok := m.firstEqual(from, start, end)
		if !ok {
			return match{}
		}
		found := m.extend(from, position)
		if found.length() >= minResumed {
			return found
		}
		start = max(found.end, position) + 1
	}
}

// extend grows a match both ways from a position, as far back as the last match.
func (m *matcher) extend(from source, position int) match {
	end := m.matchForward(from, position, m.part.end())
	if end == position {
		return match{}
	}
	return match{m.matchBackward(from, m.last.end, position), end, from}
}

// accept adds a match, in the place of any short ones before it that its source
// has too, and returns its end.
func (m *matcher) accept(next match) int {
	for len(m.matches) > 0 && m.subsumes(next) {
		covered := m.last.start
		m.matches, m.last = m.matches[:len(m.matches)-1], match{end: m.part.start()}
		if len(m.matches) > 0 {
			m.last = m.matches[len(m.matches)-1]
		}
		next.start = m.matchBackward(next.source, m.last.end, covered)
	}
	m.matches, m.last = append(m.matches, next), next
	m.survey.dropPinsFrom(next.start)
	return next.end
}

func (m *matcher) subsumes(next match) bool {
	return next.start == m.last.end && m.last.length() <= block.Size &&
		m.matchBackward(next.source, m.last.start, next.start) == m.last.start
}
