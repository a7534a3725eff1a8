package bucketpack

import (
	"cmp"
	"slices"
)

// Quota bounds the hot tier: in bytes, or if those are 0, as a share of all the data.
type Quota struct {
	Share float64
	Bytes int64
}

func (q Quota) of(u Usage) int64 {
	return cmp.Or(q.Bytes, int64(q.Share*float64(u.Live[Hot]+u.Live[Cold])))
}

// Policy says how tidy a map is to be.
type Policy struct {
	Quota Quota
	// Slack is the garbage that may stay, as a share of the live bytes.
	Slack float64
	// Exact moves even the smallest excess over the quota.
	Exact bool
	// StepBytes is about the most that one step moves.
	StepBytes int64
}

// move takes the first blocks that are live in some packs, in order, to new packs.
type move struct {
	from  []pack
	slots int
	to    Tier
	age   uint64 // 0 for the newest
	// garbage and live are the bytes in the packs.
	garbage, live int64
}

func (m *move) add(p pack, slots int) {
	m.from, m.slots = append(m.from, p), m.slots+slots
	m.garbage, m.live = m.garbage+int64(p.size)-p.liveBytes(), m.live+p.liveBytes()
}

// planner decides on moves. It does no I/O.
type planner struct {
	Policy
	packs     []pack // by tier, then from the least recently written
	usage     Usage
	packBytes int64
	hasCold   bool
}

func newPlanner(policy Policy, packs table, packBytes int, hasCold bool) planner {
	slices.SortFunc(packs, func(a, b pack) int {
		return cmp.Or(cmp.Compare(a.tier, b.tier), cmp.Compare(a.age, b.age), cmp.Compare(a.number, b.number))
	})
	return planner{policy, packs, packs.usage(nil), int64(packBytes), hasCold}
}

// plan cools first, which also frees the garbage in the oldest hot packs.
func (p planner) plan() []move {
	if cooling := p.cool(); cooling.slots > 0 {
		return []move{cooling}
	}
	return p.compact()
}

// cool is LRU-W. A block that is written again leaves its pack for a new one, so the
// live blocks of the oldest hot pack are those that were least recently written.
func (p planner) cool() move {
	quota, cooling := p.Quota.of(p.usage), move{to: Cold}
	excess := min(p.usage.Live[Hot]-quota, p.StepBytes)
	if !p.hasCold || !p.Exact && excess < min(p.packBytes/2, quota/32) {
		return cooling
	}
	for _, hot := range p.packs {
		if hot.tier != Hot || excess <= 0 {
			break
		}
		slots := min(int64(hot.live), (excess*int64(hot.slots)+int64(hot.size)-1)/int64(hot.size))
		cooling.add(hot, int(slots))
		excess -= hot.liveBytes()
	}
	return cooling
}

// runs divides the packs into neighbours in age whose live slots fit one pack. Merging
// only those keeps the order in which blocks were written.
func (p planner) runs() (runs []move) {
	for i, next := range p.packs {
		last := len(runs) - 1
		if i == 0 || p.packs[i-1].tier != next.tier || runs[last].live+next.liveBytes() > p.packBytes || runs[last].slots+int(next.live) > maxSlots {
			runs, last = append(runs, move{to: next.tier, age: next.age}), last+1
			if next.tier == Cold && !p.hasCold {
				runs[last].to = Hot
			}
		}
		runs[last].add(next, int(next.live))
	}
	return runs
}

// compact rewrites the runs that give the most for their cost, while there is too
// much garbage, or else too many small packs.
func (p planner) compact() (moves []move) {
	const sparePacks = 32
	runs := p.runs()
	live := p.usage.Live[Hot] + p.usage.Live[Cold] + p.usage.Live[Index]
	gain := func(m move) int64 { return m.garbage }
	excess := p.usage.Garbage - max(int64(p.Slack*float64(live)), p.packBytes/32)
	if excess <= 0 {
		gain = func(m move) int64 { return int64(len(m.from) - 1) }
		excess = int64(len(p.packs) - len(runs) - max(sparePacks, len(runs)/4))
	}
	slices.SortStableFunc(runs, func(a, b move) int {
		return cmp.Compare(float64(gain(b))/float64(b.live+1), float64(gain(a))/float64(a.live+1))
	})
	for budget := p.StepBytes; len(runs) > 0 && excess > 0 && budget > 0; runs = runs[1:] {
		moves = append(moves, runs[0])
		excess, budget = excess-gain(runs[0]), budget-runs[0].live
	}
	return moves
}
