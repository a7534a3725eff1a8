package web

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"rmirror/internal/metrics"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/web"
	"rmirror/test/rig"
)

func dashboardOf(s *rig.Site) string { return rig.RunJSON[report.Status](s, "status").HTTP }

func TestTheDashboardFollowsARealPairThroughAnOutage(t *testing.T) {
	t.Parallel()
	b, key := newBrowser(t), rig.NewKey(t)
	primary, mirror := rig.StartSite(t, key, "--http", ":0"), rig.StartSite(t, key, "--http", ":0")
	link, address := rig.NewLink(t, mirror.Listen, rig.Shape{}), dashboardOf(primary)
	primary.Run("vgcreate", "--mirror", link.Address, "--rpo", "500ms", "db")
	primary.Run("lvcreate", "-n", "data", "-L", "1M", "db")
	client := primary.Dial("db/data")
	write := func() {
		if _, err := client.WriteAt([]byte("a record"), 0); err != nil {
			t.Fatal(err)
		}
	}
	write()
	primary.Run("mark", "before-upgrade", "db")
	primary.Wait("db")

	b.open(address)
	b.await("#answer.safe", "Your data is safe", "every mirror has every write")
	b.await("tr.safe", link.Address, "streaming")
	b.await("figure", "Lag against the RPO", "RPO 500ms", "written", "sent to "+link.Address, "encoding", "the link to "+link.Address)
	evaluate[bool](b, `getSelection().selectAllChildren(document.querySelector("h2")), true`)

	link.Set(rig.Shape{Down: true})
	write()
	b.await("#answer.danger", "Your data is at risk", "past the RPO of 500ms")
	b.await("tr.danger", "disconnected")
	rig.Eventually(t, func() error {
		const height = `[...document.querySelector(%q).points].at(-1).y + 0` // -0 has no JSON
		if lag, rpo := evaluate[float64](b, height, "polyline.colour0"), evaluate[float64](b, height, "polyline.limit"); lag >= rpo {
			return fmt.Errorf("the lag is drawn at %v, not above the RPO at %v", lag, rpo)
		}
		return nil
	})
	b.requireFits()
	link.Set(rig.Shape{})
	b.await("#answer.safe", "Your data is safe")
	if selected := evaluate[string](b, `getSelection().toString()`); selected != "db" {
		t.Errorf("after some refreshes, the selection is %q", selected)
	}
	b.requireSelfContained(address)

	primary.Stop()
	b.await("#answer.danger", "The daemon does not answer")
	b.await("#groups.stale", "db")
	b.open(dashboardOf(mirror))
	b.await("#answer.caution", "no primary is connected", "can restore point")
	b.await(".history", "It can restore", "changed in", "before-upgrade")
	if bars, marks := b.count(".history .bar:not([height='0.00%'])"), b.count(".history circle"); bars == 0 || marks != 1 {
		t.Errorf("the history has %d bars and %d marks", bars, marks)
	}
	b.requireFits()
}

// serveStatus serves a dashboard of a status that no daemon has.
func serveStatus(t *testing.T, status report.Status) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	log, errors := metrics.CountErrors(slog.New(slog.DiscardHandler))
	go web.Serve(t.Context(), listener, web.Options{Errors: errors, Log: log, Status: func(context.Context) report.Status { return status }})
	return listener.Addr().String()
}

func TestManyGroupsWithHostileAndLongWordsStayTextAndPrivate(t *testing.T) {
	t.Parallel()
	const markup = `<img src="/x" onerror="alert(1)"></script><i>`
	b := newBrowser(t)
	var status report.Status
	for i := range 100 {
		status.Groups = append(status.Groups, report.Group{
			Name: fmt.Sprintf("g+%02d%s", i, strings.Repeat("w", 59)), Role: store.Primary, Point: 1, Settings: settings.Default(),
			Mirrors: []report.Mirror{{Address: strings.Repeat("long-name.", 20) + "example:7799", State: report.Streaming}},
		})
	}
	status.Groups[70].Mirrors = []report.Mirror{{Address: markup, State: report.Failed, Reason: markup + strings.Repeat("x", 500)}}
	address := serveStatus(t, status)

	b.open(address)
	b.await("#answer.danger", "g+70", markup)
	b.await("article:first-child td", markup)
	if made, listed := b.count("img, i"), b.count("[data-group], .others li"); made > 0 || listed != 100 {
		t.Errorf("%d elements were made of text, and %d groups are listed", made, listed)
	}
	b.requireFits()
	b.do(chromedp.Click(".others li:last-child a"))
	b.await("article:first-child h2", "g+99")
	b.await("#answer.danger", "g+70")
	b.requireSelfContained(address)

	for _, path := range []string{"/", "/overview.json", "/metrics"} {
		b.open(strings.Replace(address, "127.0.0.1", elsewhere, 1) + path)
		b.await("body", "does not answer under the name")
	}
}
