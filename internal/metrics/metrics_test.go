package metrics

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"rmirror/internal/meter"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/testtool"
)

const alertsDir, manualPage = "../../packaging/prometheus", "../../docs/monitoring.md"

// everything is a status that gives every metric.
func everything() report.Status {
	var flushes meter.Timer
	flushes.Add(2, 4*time.Millisecond)
	return report.Status{Groups: []report.Group{
		{
			Name: "db", Role: store.Primary, Point: 9, PointTime: time.Unix(1700000000, 5e8), Settings: settings.Default(), FlushTime: flushes.Read(),
			Volumes: []report.Volume{{Name: "data", SizeBytes: 4096}},
			Mirrors: []report.Mirror{{Address: "b:1", State: report.Failed, LagSeconds: 2.5, PendingBytes: 7, Mirrors: []report.Mirror{{Address: "b:1", LagSeconds: 0.5}}}},
			Quorum:  &report.Quorum{State: report.Alone, Required: 1, FlushedAlone: 4},
		},
		{
			Name: "mail", Role: store.Mirror, Point: 3, PointTime: time.Unix(900, 0), History: &report.Window{Oldest: report.Moment{Time: time.Unix(300, 0)}},
			Store: &report.Store{LagSeconds: 40, ColdBytes: 11, Traffic: report.Traffic{Puts: 5}},
		},
	}}
}

func scrape(logged func(*slog.Logger)) string {
	log, errors := CountErrors(slog.New(slog.NewTextHandler(new(strings.Builder), nil)))
	logged(log)
	response := httptest.NewRecorder()
	Handler(everything, errors).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return response.Body.String()
}

func TestTheStatusAndTheLogBecomeSeries(t *testing.T) {
	page := scrape(func(log *slog.Logger) {
		log.Info("not counted")
		log.Warn("counted")
		log.With("group", "db").WithGroup("link").Error("counted")
	})
	for _, line := range []string{
		`alarms{group="db"} 3`, `point_timestamp_seconds{group="db"} 1.7000000005e+09`, `volume_size_bytes{group="db",volume="data"} 4096`,
		`lag_seconds{group="db",mirror="b:1",via=""} 2.5`, `lag_seconds{group="db",mirror="b:1",via="b:1"} 0.5`,
		`mirror_state{group="db",mirror="b:1",state="failed",via=""} 1`, `quorum_state{group="db",state="alone"} 1`, `flushes_alone_total{group="db"} 4`,
		`flush_seconds_bucket{group="db",le="0.001"} 0`, `flush_seconds_bucket{group="db",le="0.003"} 2`, `flush_seconds_sum{group="db"} 0.004`,
		`role{group="mail",role="primary"} 0`, `primary_connected{group="mail"} 0`, `history_reach_seconds{group="mail"} 600`,
		`store_lag_seconds{group="mail"} 40`, `store_size_bytes{group="mail",kind="cold"} 11`, `store_requests_total{group="mail",method="put"} 5`,
		`errors_total{level="warning"} 1`, `errors_total{level="error"} 1`,
	} {
		if !strings.Contains(page, "\nrmirror_"+line+"\n") {
			t.Errorf("there is no %s", line)
		}
	}
}

func TestTheManualNamesEveryMetricAndAlertAndTheAlertsNoOtherMetric(t *testing.T) {
	page := scrape(func(*slog.Logger) {})
	manual, manualErr := os.ReadFile(manualPage)
	rules, rulesErr := os.ReadFile(alertsDir + "/alerts.yml")
	if manualErr != nil || rulesErr != nil {
		t.Fatal(manualErr, rulesErr)
	}
	for _, found := range regexp.MustCompile(`(?m)^# TYPE (\S+)|alert: (\S+)`).FindAllStringSubmatch(page+string(rules), -1) {
		name, prefixed := strings.CutPrefix(found[1], "rmirror_")
		if name += found[2]; prefixed == (found[2] != "") || !strings.HasPrefix(name, "process_") && !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("%s lacks its prefix, or is not in the manual", name)
		}
	}
	for _, name := range regexp.MustCompile(`rmirror_\w+`).FindAllString(string(rules)+string(manual), -1) {
		if !strings.Contains(page, "\n"+name+"{") {
			t.Errorf("there is no metric %s", name)
		}
	}
}

func TestPromtoolAcceptsTheMetricsAndTheAlertsFireAsTheyShould(t *testing.T) {
	testtool.Need(t, "promtool")
	for _, arguments := range []string{"check metrics", "check rules --lint-fatal alerts.yml", "test rules alerts_test.yml"} {
		promtool := exec.Command("promtool", strings.Fields(arguments)...)
		promtool.Dir, promtool.Stdin = alertsDir, strings.NewReader(scrape(func(*slog.Logger) {}))
		if output, err := promtool.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", arguments, err, output)
		}
	}
}
