package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

// newWatchedPair returns a pair whose sites have --http, and log JSON.
func newWatchedPair(t *testing.T, settings ...string) *pair {
	a, b := newSites(t)
	a.Flags = []string{"--http", ":0", "--log-format", "json"}
	b.Flags = a.Flags
	return connect(t, a, b).withGroup(mib, settings...)
}

// fetch returns a page of a site's --http, once the limit on requests allows.
func fetch(t *testing.T, address, path string) (status int, body string) {
	t.Helper()
	rig.Eventually(t, func() error {
		client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
		response, err := client.Get("http://" + address + path)
		check(t, err)
		defer response.Body.Close()
		status, body = response.StatusCode, string(must(io.ReadAll(response.Body)))
		return unless(status != http.StatusTooManyRequests, "%s", body)
	})
	return status, body
}

// scrape returns the value of each series. As in Prometheus, an empty via is none.
func scrape(t *testing.T, address string) map[string]float64 {
	t.Helper()
	_, page := fetch(t, address, "/metrics")
	values := map[string]float64{}
	for line := range strings.Lines(page) {
		if series, value, _ := strings.Cut(strings.TrimSpace(line), " "); series != "#" {
			values[strings.Replace(series, `,via=""`, "", 1)] = must(strconv.ParseFloat(value, 64))
		}
	}
	return values
}

func requireSeries(t *testing.T, values map[string]float64, series string, least, most float64) {
	t.Helper()
	if value, found := values["rmirror_"+series]; !found || value < least || value > most {
		t.Errorf("rmirror_%s is %v (found: %v), not from %v to %v", series, value, found, least, most)
	}
}

func TestMetricsAndHealthFollowAnOutage(t *testing.T) {
	t.Parallel()
	const group, many = `{group="db"}`, 1e12
	p := newWatchedPair(t, "--rpo", "100ms")
	address, mirror := addressesOf(p.a).HTTP, fmt.Sprintf(`{group="db",mirror=%q`, p.link.Address)
	requireContains(t, address, "127.0.0.1:")
	write(t, p.a, "db/data", 0, noise(1, mib))
	p.settle()

	values := scrape(t, address)
	for series, bounds := range map[string][2]float64{
		"written_bytes_total" + group: {mib, mib}, "sent_bytes_total" + mirror + "}": {mib, 1.1 * mib},
		"lag_seconds" + mirror + "}": {0, 0}, "backlog_bytes" + mirror + "}": {0, 0}, "mirror_state" + mirror + `,state="streaming"}`: {1, 1},
		"rpo_seconds" + group: {0.1, 0.1}, "interval_seconds" + group: {0.001, 0.025}, "alarms" + group: {0, 0},
		"flush_seconds_count" + group: {1, 1}, "flush_seconds_sum" + group: {1e-9, 120},
		`stage_seconds_sum{group="db",mirror="",stage="encode"}`: {1e-9, 120},
		"stage_seconds_sum" + mirror + `,stage="link"}`:          {1e-9, 120}, "stage_seconds_sum" + mirror + `,stage="commit"}`: {1e-9, 120},
		`errors_total{level="warning"}`: {0, 0}, `errors_total{level="error"}`: {0, 0}, "process_open_fds": {5, 100},
	} {
		requireSeries(t, values, series, bounds[0], bounds[1])
	}
	requireSeries(t, scrape(t, addressesOf(p.b).HTTP), "primary_connected"+group, 1, 1)
	if status, body := fetch(t, address, "/healthz"); status != http.StatusOK || body != "ok\n" {
		t.Errorf("health is %d %q", status, body)
	}

	p.cut()
	write(t, p.a, "db/data", 0, noise(2, 64*kib))
	rig.Eventually(t, func() error {
		status, body := fetch(t, address, "/healthz")
		return unless(status == http.StatusServiceUnavailable && strings.Contains(body, "past the RPO"), "health is %d %q", status, body)
	})
	values = scrape(t, address)
	requireSeries(t, values, "lag_seconds"+mirror+"}", 0.1, many)
	requireSeries(t, values, "backlog_bytes"+mirror+"}", 64*kib, 64*kib)
	requireSeries(t, values, "mirror_state"+mirror+`,state="streaming"}`, 0, 0)
	requireSeries(t, values, `errors_total{level="warning"}`, 1, many)

	p.mend()
	p.settle()
	if status, body := fetch(t, address, "/healthz"); status != http.StatusOK {
		t.Errorf("health is %d %q", status, body)
	}
}

func TestPromtoolAcceptsWhatEachSiteOffers(t *testing.T) {
	t.Parallel()
	testtool.Need(t, "promtool")
	p := newWatchedPair(t)
	for _, s := range []*rig.Site{p.a, p.b} {
		_, page := fetch(t, addressesOf(s).HTTP, "/metrics")
		promtool := exec.Command("promtool", "check", "metrics")
		promtool.Stdin = strings.NewReader(page)
		if output, err := promtool.CombinedOutput(); err != nil || !strings.Contains(page, "rmirror_point{") {
			t.Errorf("%v: %s\n%s", err, output, page)
		}
	}
}

func TestTheLogIsStructuredAndQuietWhileAllIsWell(t *testing.T) {
	t.Parallel()
	p := newWatchedPair(t)
	rig.Eventually(t, func() error { return unless(strings.Contains(p.a.Log(), "mirror streaming"), "the link is not logged") })
	before := p.a.Log() + p.b.Log()
	for line := range strings.Lines(before) {
		var record struct {
			Time       time.Time
			Level, Msg string
		}
		if err := json.Unmarshal([]byte(line), &record); err != nil || record.Level != "INFO" || record.Msg == "" || record.Time.IsZero() {
			t.Errorf("%v: %s", err, line)
		}
	}
	newLedger(t, mib, "db/data").writeBytes(p.a, 2*mib)
	p.settle()
	p.a.Run("verify", "db")
	restore(t, p.b, "db/data")
	for _, path := range []string{"/", "/metrics", "/healthz", "/overview.json", "/absent"} {
		fetch(t, addressesOf(p.a).HTTP, path)
	}
	if after := p.a.Log() + p.b.Log(); after != before {
		t.Errorf("the log has grown from\n%s\nto\n%s", before, after)
	}
}
