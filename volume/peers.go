package volume

import (
	"slices"

	"rmirror/internal/feed"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// peers is what is known of a primary's mirrors, and the rules that follow from it.
// It has no lock and does no I/O.
type peers struct {
	store.Config
	standings map[string]feed.Standing
}

// count counts the mirrors that --ack can use, and for which is holds. It leaves out a
// new one until it has been in step, or its first copy would hold up every flush.
func (p *peers) count(among []string, is func(feed.Standing) bool) (n int) {
	for _, address := range among {
		standing := p.standings[address]
		if (p.Settings.Ack != settings.AckDisk || !standing.MemoryOnly) && !p.isJoining(address) && is(standing) {
			n++
		}
	}
	return n
}

func (p *peers) isJoining(address string) bool { return slices.Contains(p.Joining, address) }

// required is the quorum.
func (p *peers) required() int {
	return p.Settings.Quorum.Of(p.count(p.Mirrors, func(feed.Standing) bool { return true }))
}

func (p *peers) present() int {
	return p.count(p.Mirrors, func(s feed.Standing) bool { return s.Presence != feed.Absent })
}

func (p *peers) holds(s feed.Standing, point timeline.Point) bool {
	return s.Durable >= point || s.Held >= point && p.Settings.Ack == settings.AckMemory
}

func (p *peers) holding(among []string, point timeline.Point) int {
	return p.count(among, func(s feed.Standing) bool { return p.holds(s, point) })
}

// enough reports whether a quorum holds a point.
func (p *peers) enough(point timeline.Point) bool {
	return p.Settings.Ack == settings.AckLocal || p.holding(p.Mirrors, point) >= p.required()
}

// mayGoAlone reports whether a flush that is on the local disk has nobody left to wait for.
func (p *peers) mayGoAlone(point timeline.Point) bool {
	awaited := func(s feed.Standing) bool { return s.Presence != feed.Absent && !p.holds(s, point) }
	return p.Settings.WhenAlone == settings.Continue && p.count(p.Mirrors, awaited) == 0
}

// joined lists the new mirrors that are in step.
func (p *peers) joined() []string { return p.inStep(p.Joining) }

func (p *peers) inStep(among []string) []string {
	return slices.DeleteFunc(slices.Clone(among), func(address string) bool { return p.standings[address].Presence != feed.InStep })
}

// exposure returns what the state file must say for flushes to be as quick as they may.
func (p *peers) exposure(run timeline.ID) *store.Exposure {
	if p.Settings.Ack == settings.AckLocal {
		return nil
	}
	witnesses := slices.DeleteFunc(p.inStep(p.Mirrors), p.isJoining)
	if p.Settings.Ack == settings.AckMemory && len(witnesses) >= p.required() {
		return &store.Exposure{Run: run, Witnesses: witnesses, Quorum: p.required()}
	}
	return &store.Exposure{Run: run}
}
