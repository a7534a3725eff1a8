// Package web serves a site's dashboard, metrics and health over HTTP. It changes
// nothing, and shows no data from the volumes.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"rmirror/internal/lobby"
	"rmirror/internal/metrics"
	"rmirror/internal/monitor"
	"rmirror/internal/overview"
	"rmirror/internal/report"
)

const (
	sampleEvery = 2 * time.Second
	// statusPatience is how long groups that are being opened may hold up an answer.
	statusPatience = time.Second

	readTimeout, writeTimeout, idleTimeout = 10 * time.Second, 30 * time.Second, 2 * time.Minute
	maxHeaderBytes                         = 16 << 10
)

//go:embed static
var static embed.FS

// Options says what to serve.
type Options struct {
	Status  func(context.Context) report.Status
	History func(ctx context.Context, group string) (report.History, error)
	Errors  *metrics.Errors
	// Hosts are the names to answer under, beside IP addresses, localhost and the machine's own.
	Hosts []string
	Log   *slog.Logger
}

type server struct {
	Options
	ctx context.Context

	mu    sync.Mutex
	trend overview.Trend
	// histories are those read since the last sample, by group. Reading one costs I/O.
	histories map[string]report.History
}

// Serve answers requests until ctx ends, and closes the listener.
func Serve(ctx context.Context, listener net.Listener, o Options) {
	s := &server{Options: o, ctx: ctx, trend: overview.Trend{Step: sampleEvery}, histories: map[string]report.History{}}
	var sampling sync.WaitGroup
	defer sampling.Wait()
	sampling.Go(s.sample)

	// No client proves anything, so each stays in the lobby for as long as it is connected.
	var clients lobby.Lobby
	listening := &http.Server{
		Handler: guard(o.Hosts, s.routes()), ErrorLog: slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn),
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		ConnState: func(conn net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				clients.Enter(conn)
			case http.StateClosed:
				clients.Leave(conn)
			}
		},
	}
	defer context.AfterFunc(ctx, func() { listening.Close() })()
	if err := listening.Serve(listener); ctx.Err() == nil {
		o.Log.Error("the dashboard and the metrics have stopped", "error", err)
	}
}

func (s *server) routes() http.Handler {
	files, _ := fs.Sub(static, "static") // the name is valid
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.Handle("GET /metrics", limited(metrics.Handler(s.status, s.Errors)))
	mux.Handle("GET /healthz", limited(http.HandlerFunc(s.health)))
	mux.Handle("GET /overview.json", limited(http.HandlerFunc(s.overview)))
	return mux
}

var errOpening, errBusy = errors.New("it is being opened"), errors.New("the group is busy")

func (s *server) status() report.Status {
	ctx, cancel := context.WithTimeoutCause(s.ctx, statusPatience, errOpening)
	defer cancel()
	return s.Status(ctx)
}

func (s *server) history(group string) (report.History, error) {
	s.mu.Lock()
	history, known := s.histories[group]
	s.mu.Unlock()
	if known {
		return history, nil
	}
	ctx, cancel := context.WithTimeoutCause(s.ctx, statusPatience, errBusy)
	defer cancel()
	history, err := s.History(ctx, group)
	if err == nil {
		s.mu.Lock()
		s.histories[group] = history
		s.mu.Unlock()
	}
	return history, err
}

func (s *server) sample() {
	for ended := false; !ended; ended = monitor.Sleep(s.ctx, sampleEvery) != nil {
		status := s.status()
		s.mu.Lock()
		s.trend.Add(time.Now(), status)
		clear(s.histories)
		s.mu.Unlock()
	}
}

// health fails when status --check does.
func (s *server) health(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	alarms := s.status().Alarms()
	if len(alarms) == 0 {
		fmt.Fprintln(w, "ok")
		return
	}
	w.WriteHeader(http.StatusServiceUnavailable)
	for _, alarm := range alarms {
		quoted := strconv.Quote(alarm) // a peer's words must not drive a terminal
		fmt.Fprintln(w, quoted[1:len(quoted)-1])
	}
}

func (s *server) overview(w http.ResponseWriter, r *http.Request) {
	status := s.status()
	s.mu.Lock()
	site := s.trend.Show(status, r.URL.Query().Get("group"))
	s.mu.Unlock()
	site.AddHistories(s.history)
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(site) // the client may have left
}
