package e2e

import (
	"strings"
	"testing"
)

func TestASwitchoverGoesBackToTheOldPrimaryByItsName(t *testing.T) {
	t.Parallel()
	a, b := newSites(t)
	a.Listen = "127.0.0.1:0"
	p := connect(t, a, b).withGroup(mib)
	a.Run("switchover", "--to", p.link.Address, "db")
	b.Wait("db")
	b.Run("switchover", "--to", strings.Replace(a.Listen, "127.0.0.1", "localhost", 1), "db")
	a.Wait("db")
}
