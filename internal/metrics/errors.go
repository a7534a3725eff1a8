package metrics

import (
	"context"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"
)

// Errors counts the warnings and errors that a daemon logs.
type Errors struct{ counts *prometheus.CounterVec }

// CountErrors returns a log that writes where log does, and the count of its warnings and errors.
func CountErrors(log *slog.Logger) (*slog.Logger, *Errors) {
	counts := prometheus.NewCounterVec(prometheus.CounterOpts{
		Namespace: namespace, Name: "errors_total", Help: "Warnings and errors in the log.",
	}, []string{"level"})
	return slog.New(counting{log.Handler(), counts.WithLabelValues("warning"), counts.WithLabelValues("error")}), &Errors{counts}
}

type counting struct {
	slog.Handler
	warnings, errors prometheus.Counter
}

func (c counting) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelError {
		c.errors.Inc()
	} else if record.Level >= slog.LevelWarn {
		c.warnings.Inc()
	}
	return c.Handler.Handle(ctx, record)
}

func (c counting) WithAttrs(attrs []slog.Attr) slog.Handler {
	return counting{c.Handler.WithAttrs(attrs), c.warnings, c.errors}
}

func (c counting) WithGroup(name string) slog.Handler {
	return counting{c.Handler.WithGroup(name), c.warnings, c.errors}
}
