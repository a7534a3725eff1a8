package site

import (
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/settings"
)

func TestThrottlingHoldsTheRPOAndKeepsTheLinkBusy(t *testing.T) {
	const rate, length = 200 << 10, 20 * time.Second
	for whenBehind, holds := range map[string]bool{"throttle": true, "lag": false} {
		withTwoMirrors(t, settings.Changes{"when-behind": whenBehind, "bwlimit": "200K"}, onlyNear, func(c *cluster, primary, _, _ *machine) {
			defer c.load(primary, 5*time.Millisecond)() // four times the link's rate
			time.Sleep(3 * time.Second)                 // until that rate is known
			var worst float64
			before := primary.mirror().SentBytes
			for start := time.Now(); time.Since(start) < length; time.Sleep(20 * time.Millisecond) {
				worst = max(worst, primary.mirror().LagSeconds)
			}
			used := float64(primary.mirror().SentBytes-before) / length.Seconds() / rate
			if worst < 1 != holds || used < 0.8 {
				t.Errorf("with %s, the worst lag is %.2f s, and the link %.0f%% full", whenBehind, worst, 100*used)
			}
		})
	}
}

func TestAMirrorThatIsAddedAgainIsAsFarBehindAsItsPoint(t *testing.T) {
	withTwoMirrors(t, settings.Changes{"rpo": "10m", "bwlimit": "50K"}, onlyNear, func(c *cluster, primary, _, _ *machine) {
		primary.change(Change{RemoveMirrors: onlyNear})
		stop := c.load(primary, time.Millisecond)
		time.Sleep(time.Second)
		stop()
		time.Sleep(time.Hour)
		primary.change(Change{AddMirrors: onlyNear})
		time.Sleep(2 * time.Second)
		if m := primary.mirror(); m.State != report.CatchingUp || m.LagSeconds < time.Hour.Seconds() {
			c.t.Fatalf("the mirror is %+v", m)
		}
		primary.must(primary.wait())
		if alarms := primary.group().Alarms(); len(alarms) > 0 {
			c.t.Errorf("the alarms are %q", alarms)
		}
	})
}
