package report

import (
	"fmt"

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

// DescribeCatchUp returns what may follow Describe: the progress of a catch-up, or "".
func (m Mirror) DescribeCatchUp() string {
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
