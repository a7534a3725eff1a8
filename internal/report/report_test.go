package report

import (
	"strings"
	"testing"

	"rmirror/internal/settings"
	"rmirror/internal/store"
)

func TestAlarmsAreRaisedOnlyForWhatNeedsAnAdministrator(t *testing.T) {
	with := func(m Mirror) Group { return Group{Role: store.Primary, Mirrors: []Mirror{m}} }
	for name, c := range map[string]struct {
		group Group
		says  []string
	}{
		"within the RPO":         {with(Mirror{State: Streaming, LagSeconds: 1}), nil},
		"away, lacking nothing":  {with(Mirror{State: Disconnected, Reason: "refused"}), nil},
		"past the RPO":           {with(Mirror{State: CatchingUp, LagSeconds: 1.5}), []string{"1.5 s behind"}},
		"away, past the RPO":     {with(Mirror{State: Disconnected, Reason: "refused", LagSeconds: 2}), []string{"of 1s, and disconnected (refused)"}},
		"failed, lacking little": {with(Mirror{State: Failed, Reason: "disk full"}), []string{"failed: disk full"}},
		"diverged and behind":    {with(Mirror{State: Diverged, Reason: "demote", LagSeconds: 9}), []string{"diverged: demote", "past the RPO"}},
		"in its first copy":      {with(Mirror{State: CatchingUp}), []string{"none of this site's points"}},
		"catching up in time":    {with(Mirror{State: CatchingUp, Point: 7}), nil},
		"damaged":                {with(Mirror{State: Streaming, Damage: "4096 bytes"}), []string{"damaged: 4096 bytes"}},
		"fenced":                 {Group{Role: store.Fenced}, []string{"run demote"}},
		"not working":            {Group{Role: store.Mirror, Problem: "no journal"}, []string{"no journal"}},
	} {
		c.group.Settings = settings.Default()
		alarms := c.group.Alarms()
		if len(alarms) != len(c.says) {
			t.Errorf("%s: got %q", name, alarms)
			continue
		}
		for i, part := range c.says {
			if !strings.Contains(alarms[i], part) {
				t.Errorf("%s: %q lacks %q", name, alarms[i], part)
			}
		}
	}
}
