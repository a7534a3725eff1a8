package delta

import "rmirror/internal/block"

// This file is how the matcher finds new sources. Each search returns a match of
// at least minFound, or none.

const (
	// minStudied is the shortest gap for which the last source is searched for
	// moved bytes, and studyRadius is how far to each side.
	minStudied  = 64
	studyRadius = 256
)

// scout returns where the first landmark from a position on, within the block,
// was last seen. A page that is written twice, first to a log and then home, is
// thus copied whole, and its changes are not sent again.
func (m *matcher) scout(position int) source {
	if first, end := m.landmarksBetween(position, m.blockEnd); first < end {
		return m.atLandmark(first).source
	}
	return inPlace
}

// search returns the first match that the anchors between two positions lead to.
// Unless it is hopeful, it only notes the pins for later batches.
func (m *matcher) search(start, end int, hopeful bool) match {
	var found match
	if end-start < minFound {
		return found
	}
	for i, limit := m.landmarksBetween(start, end); i < limit && found.length() == 0; i++ {
		found = m.atLandmark(i)
	}
	if found.length() > 0 {
		end = found.start
	}
	random := m.survey.random[(start-m.part.start())/block.Size] && start != m.last.end
	if end-start < minFound || random {
		return found
	}

	kept := len(m.survey.pins)
	noted := pins.find(m.survey.pins, m.part.bytes(start, m.part.end()), end-start, start)
	m.survey.pins = noted[:min(len(noted), m.maxPins)]
	if hopeful {
		if first := m.atPins(noted[kept:], start, end); first.length() > 0 {
			return first
		}
	}
	return found
}

// landmarksBetween returns a range of the survey's landmarks. start never goes back.
func (m *matcher) landmarksBetween(start, end int) (first, limit int) {
	all := m.survey.landmarks
	for m.landmark < len(all) && int(all[m.landmark].position) < start {
		m.landmark++
	}
	limit = m.landmark
	for limit < len(all) && int(all[limit].position) < end {
		limit++
	}
	return m.landmark, limit
}

func (m *matcher) atLandmark(i int) (best match) {
	here := m.survey.landmarks[i]
	if back := m.survey.back[i]; back != 0 {
		best = m.try(source{earlier, -int64(back)}, here)
	}
	if m.index != nil {
		best = longer(best, m.followHint(m.index.landmarks, here))
	}
	return best
}

// atPins looks for the pins of a gap: first close to where the last match left
// off, as an insertion or a removal shifts what follows, and then in the index.
func (m *matcher) atPins(gap []anchor, start, end int) match {
	m.nearby = m.nearby[:0]
	if start == m.last.end && end-start >= minStudied && len(gap) > 0 && m.last.source.space != earlier {
		m.study(start-studyRadius, start+studyRadius+2*minStudied)
	}
	if m.index != nil {
		m.index.pins.prefetch(gap)
	}
	for _, here := range gap {
		var best match
		for _, there := range m.nearby {
			if there.key == here.key {
				moved := m.last.source
				moved.shift += int64(there.position) - int64(here.position)
				best = longer(best, m.try(moved, here))
			}
		}
		if best.length() == 0 && m.index != nil {
			best = m.followHint(m.index.pins, here)
		}
		if best.length() > 0 {
			return best
		}
	}
	return match{}
}

// study lists the pins of what the last source has between two positions.
func (m *matcher) study(start, end int) {
	for start = max(start, 0); start < end; {
		data, within := m.block(m.last.source, start)
		length := min(end-start, block.Size-within)
		m.nearby = pins.find(m.nearby, data[within:], length, start)
		start += length
	}
}

func (m *matcher) followHint(t table, here anchor) (best match) {
	h, found := t.lookUp(here.key)
	if !found {
		return best
	}
	home := m.target.Addresses[here.position/block.Size]
	if h == newHint(here, home) {
		best = m.try(inPlace, here) // which is in memory already
	}
	for _, volume := range m.before.Layout.Volumes {
		if best.length() == 0 && tagOf(volume.ID) == h.tag() {
			best = m.try(source{space(volume.ID), h.offset() - int64(here.position)}, here)
		}
	}
	return best
}

func (m *matcher) try(from source, here anchor) match {
	if found := m.extend(from, int(here.position)); found.length() >= minFound {
		return found
	}
	return match{}
}
