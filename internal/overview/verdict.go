package overview

import (
	"fmt"
	"slices"
	"strings"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/units"
)

// Level says how safe data is.
type Level string

// The levels. Danger is what status --check alarms on. Caution is short of that, but
// nobody could say that the data is protected.
const (
	Safe    Level = "safe"
	Caution Level = "caution"
	Danger  Level = "danger"
)

func (l Level) rank() int { return slices.Index([]Level{Safe, Caution, Danger}, l) }

// Verdict is a level, and the reasons for it.
type Verdict struct {
	Level   Level    `json:"level"`
	Reasons []string `json:"reasons"`
}

func judge(g report.Group) Verdict {
	if alarms := g.Alarms(); len(alarms) > 0 {
		return Verdict{Danger, alarms}
	}
	if cautions := cautions(g); len(cautions) > 0 {
		return Verdict{Caution, cautions}
	}
	if g.MemoryOnly {
		return Verdict{Safe, []string{"this peer holds the newest writes in memory, and no volumes; only the primary knows the rest"}}
	}
	if g.Role != store.Primary {
		return Verdict{Safe, []string{"this site has a consistent copy, and is being fed; only the primary knows the lag"}}
	}
	if lag := worstLag(g); lag > 0 {
		return Verdict{Safe, []string{fmt.Sprintf("every mirror has all but the last %s, within the RPO of %v", units.Seconds(lag), g.Settings.RPO)}}
	}
	return Verdict{Safe, []string{"every mirror has every write"}}
}

func cautions(g report.Group) (reasons []string) {
	switch {
	case g.Store != nil && g.Store.Owner != "":
		return []string{fmt.Sprintf("another daemon, %s, keeps it in the object store; ask that one", g.Store.Owner)}
	case g.OnlyCopy():
		return []string{"it has no mirror with a disk, so this is the only copy; add one with vgchange --add-mirror"}
	case g.Role == store.Primary:
	case g.MemoryOnly && g.Primary == "":
		return []string{fmt.Sprintf("no primary is connected; the %s in this peer's memory may be the only copy, so keep it running", units.Size(g.HeldBytes))}
	case g.MemoryOnly:
	case g.Point == 0:
		return []string{"nothing can be restored here until the first copy is whole"}
	case g.Primary == "":
		reasons = append(reasons, "no primary is connected; this site can restore "+describePoint(g))
	case g.CatchingUp:
		reasons = append(reasons, "it is catching up; until then this site can restore "+describePoint(g))
	}
	if g.Store != nil && g.Store.Point == 0 {
		reasons = append(reasons, "the object store has no point yet")
	}
	for way, m := range g.Routes() {
		if m.State != report.Streaming {
			reasons = append(reasons, fmt.Sprintf("the mirror at %s is %s", way, m.Describe()))
		}
	}
	return reasons
}

func worstLag(g report.Group) (seconds float64) {
	for _, m := range g.Routes() {
		if !m.MemoryOnly {
			seconds = max(seconds, m.LagSeconds)
		}
	}
	return seconds
}

func mirrorLevel(g report.Group, m report.Mirror) Level {
	m.Mirrors = nil
	alone := report.Group{Settings: g.Settings, Mirrors: []report.Mirror{m}}
	switch {
	case len(alone.Alarms()) > 0:
		return Danger
	case m.State != report.Streaming:
		return Caution
	}
	return Safe
}

// maxNamed bounds the groups that a site's answer names.
const maxNamed = 5

// answer sums up groups that are sorted worst first.
func answer(groups []Summary) (level Level, headline, reason string) {
	if len(groups) == 0 {
		return Caution, "This site has no groups", "Make one with rmirror vgcreate, or name this site as a mirror on a primary."
	}
	level = groups[0].Level
	headline = map[Level]string{Safe: "Your data is safe", Caution: "Your data needs a look", Danger: "Your data is at risk"}[level]
	fedOnly := level == Safe && !slices.ContainsFunc(groups, func(g Summary) bool { return g.Role == store.Primary })
	if fedOnly {
		headline = "This site is being fed"
	}
	var names []string
	for _, g := range groups {
		if g.Level == level {
			names = append(names, g.Name)
		}
	}
	switch {
	case len(names) == 1:
		return level, headline, fmt.Sprintf("%s: %s.", names[0], groups[0].Reasons[0])
	case fedOnly:
		return level, headline, fmt.Sprintf("Each of the %d groups streams from its primary, which alone knows the lag.", len(groups))
	case level == Safe:
		return level, headline, fmt.Sprintf("Each of the %d groups is being mirrored.", len(groups))
	case len(names) > maxNamed:
		return level, headline, fmt.Sprintf("Look at %s and %d more.", strings.Join(names[:maxNamed], ", "), len(names)-maxNamed)
	}
	return level, headline, fmt.Sprintf("Look at %s.", strings.Join(names, ", "))
}
