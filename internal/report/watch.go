package report

import (
	"fmt"
	"iter"
	"strings"

	"rmirror/internal/units"
)

// Alarms lists those of every group, each after the group's name.
func (s Status) Alarms() (alarms []string) {
	for _, g := range s.Groups {
		for _, alarm := range g.Alarms() {
			alarms = append(alarms, g.Name+": "+alarm)
		}
	}
	return alarms
}

// Route names a mirror within its group. An address alone may not, as each relay has its own view of the network.
type Route struct {
	Address string
	// Via lists the relays on the way, with " > " between them. It is "" for the site's own mirrors.
	Via string
}

func (r Route) String() string {
	if r.Via == "" {
		return r.Address
	}
	return r.Address + " via " + r.Via
}

// Routes yields each mirror of the group's tree, before those that it relays to.
func (g Group) Routes() iter.Seq2[Route, Mirror] {
	return func(yield func(Route, Mirror) bool) { yieldRoutes(g.Mirrors, nil, yield) }
}

func yieldRoutes(tree []Mirror, relays []string, yield func(Route, Mirror) bool) bool {
	for _, m := range tree {
		if !yield(Route{m.Address, strings.Join(relays, " > ")}, m) || !yieldRoutes(m.Mirrors, append(relays, m.Address), yield) {
			return false
		}
	}
	return true
}

// DiskMirrors counts the site's own mirrors that keep a copy of the volumes.
func (g Group) DiskMirrors() (count int) {
	for _, m := range g.Mirrors {
		if !m.MemoryOnly {
			count++
		}
	}
	return count
}

// describeCatchUp returns what may follow Describe: the progress of a catch-up, or "".
func (m Mirror) describeCatchUp() string {
	switch {
	case m.CatchUp == nil:
		return ""
	case m.CatchUp.Comparing:
		return " (comparing the two sites)"
	case m.CatchUp.SecondsLeft == 0:
		return " (starting)"
	}
	done := 100 * m.CatchUp.DoneBytes / max(m.CatchUp.DoneBytes+m.PendingBytes, 1)
	return fmt.Sprintf(" (%d%% done, about %s left)", done, units.Seconds(m.CatchUp.SecondsLeft))
}
