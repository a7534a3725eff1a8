// Package metrics offers a site's status to Prometheus. All is worked out from the status
// at each scrape, so a daemon that nobody scrapes pays nothing.
package metrics

import (
	"net/http"
	"runtime"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"rmirror/internal/meter"
	"rmirror/internal/report"
)

const namespace = "rmirror"

// Handler answers scrapes.
func Handler(status func() report.Status, errors *Errors) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector(status), errors.counts,
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: namespace}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Namespace: namespace, Name: "goroutines", Help: "Goroutines in the daemon."},
			func() float64 { return float64(runtime.NumGoroutine()) }),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

type collector func() report.Status

// Describe describes nothing, as the series come and go with the groups.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	for _, g := range c().Groups {
		collectGroup(labelled{out: out}.with(g.Name), g)
	}
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(namespace+"_"+name, help, append([]string{"group"}, labels...), nil)
}

// labelled sends series whose first labels are fixed.
type labelled struct {
	out    chan<- prometheus.Metric
	values []string
}

func (l labelled) with(values ...string) labelled {
	all := append([]string{}, l.values...)
	for _, value := range values {
		all = append(all, strings.ToValidUTF8(value, "\uFFFD"))
	}
	return labelled{l.out, all}
}

func (l labelled) gauge(desc *prometheus.Desc, value float64) {
	l.out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, l.values...)
}

func (l labelled) flag(desc *prometheus.Desc, set bool) {
	if set {
		l.gauge(desc, 1)
	} else {
		l.gauge(desc, 0)
	}
}

// moment leaves out a time that is zero.
func (l labelled) moment(desc *prometheus.Desc, at time.Time) {
	if !at.IsZero() {
		l.gauge(desc, float64(at.UnixMilli())/1000)
	}
}

func (l labelled) counter(desc *prometheus.Desc, total int64) {
	l.out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(total), l.values...)
}

func (l labelled) histogram(desc *prometheus.Desc, timing meter.Timing) {
	buckets := make(map[float64]uint64, len(meter.Bounds))
	for i, bound := range meter.Bounds {
		buckets[bound.Seconds()] = timing.AtMost[i]
	}
	l.out <- prometheus.MustNewConstHistogram(desc, timing.Count, timing.Seconds, buckets, l.values...)
}

// oneOf sends a series for each choice, of which the present one is 1.
func oneOf[T ~string](l labelled, desc *prometheus.Desc, present T, choices ...T) {
	for _, choice := range choices {
		l.with(string(choice)).flag(desc, choice == present)
	}
}
