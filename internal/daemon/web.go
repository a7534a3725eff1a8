package daemon

import (
	"context"
	"net"

	"rmirror/internal/metrics"
	"rmirror/internal/overview"
	"rmirror/internal/report"
	"rmirror/internal/site"
	"rmirror/internal/web"
)

// serveWeb serves the dashboard and the metrics until ctx ends, if there is a listener.
func (d *daemon) serveWeb(ctx context.Context, listener net.Listener, o Options, errors *metrics.Errors) {
	if listener == nil {
		return
	}
	host, _, _ := net.SplitHostPort(o.HTTP)
	web.Serve(ctx, listener, web.Options{
		Hosts: append([]string{host}, o.HTTPHosts...), Errors: errors, Log: o.Log,
		Status: func(ctx context.Context) report.Status {
			status, _ := d.status(ctx, nothing{}, watcher{}) // never fails
			return status
		},
		History: func(ctx context.Context, group string) (report.History, error) {
			return d.site.History(ctx, group, site.Period{Rows: overview.HistoryRows})
		},
	})
}
