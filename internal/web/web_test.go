package web

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/metrics"
	"rmirror/internal/report"
	"rmirror/internal/testtool"
)

var everyPath = []string{"/", "/dashboard.js", "/overview.json", "/metrics", "/healthz"}

// serve returns a function that makes requests of a server with one group that has a problem.
func serve(t *testing.T, problem string, hosts ...string) func(method, host, path string) (int, string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	log, errors := metrics.CountErrors(slog.New(slog.DiscardHandler))
	stopped := make(chan struct{})
	t.Cleanup(func() { <-stopped })
	go func() {
		defer close(stopped)
		Serve(t.Context(), listener, Options{Hosts: hosts, Errors: errors, Log: log, Status: func(context.Context) report.Status {
			return report.Status{Groups: []report.Group{{Name: "payroll\xff", Problem: problem}}}
		}})
	}()
	return func(method, host, path string) (int, string) {
		request, _ := http.NewRequestWithContext(t.Context(), method, "http://"+listener.Addr().String()+path, nil)
		request.Host = host
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return response.StatusCode, string(body)
	}
}

func TestOnlyKnownNamesAndAddressesAreAnswered(t *testing.T) {
	own, _ := os.Hostname()
	request := serve(t, "", "", "db1.example")
	for _, path := range everyPath {
		for _, host := range []string{"localhost:1", "192.0.2.1", "[::1]:7798", "[::1]", "DB1.example.:80", own} {
			if status, body := request(http.MethodGet, host, path); status != http.StatusOK {
				t.Errorf("%s%s: %d %s", host, path, status, body)
			}
		}
		for _, host := range []string{"evil.example:7798", "localhost.evil.example", "127.0.0.1.evil.example", "a.db1.example", ":7798", "."} {
			if status, body := request(http.MethodGet, host, path); status != http.StatusMisdirectedRequest || strings.Contains(body, "payroll") {
				t.Errorf("%s%s: %d %s", host, path, status, body)
			}
		}
	}
}

func TestNothingButReadingIsAllowed(t *testing.T) {
	request := serve(t, "")
	for _, path := range everyPath {
		for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete} {
			if status, _ := request(method, "localhost", path); status != http.StatusMethodNotAllowed {
				t.Errorf("%s %s: %d", method, path, status)
			}
		}
	}
}

func TestAGroupThatCannotOpenIsUnhealthyAndItsWordsStayText(t *testing.T) {
	request := serve(t, "bad\x1b[2J\nline")
	if status, body := request(http.MethodGet, "localhost", "/healthz"); status != http.StatusServiceUnavailable || body != `payroll\xff: bad\x1b[2J\nline`+"\n" {
		t.Errorf("%d %q", status, body)
	}
	if _, body := request(http.MethodGet, "localhost", "/metrics"); !strings.Contains(body, "rmirror_working{group=\"payroll\uFFFD\"} 0") || strings.Contains(body, "rmirror_mirrors") {
		t.Error(body)
	}
}

func TestRequestsPastTheLimitsAreRefusedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var takes time.Duration
		handler := limited(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { time.Sleep(takes) }))
		served := func() bool {
			response := httptest.NewRecorder()
			handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/", nil))
			return response.Code == http.StatusOK
		}
		for i := range 2 * maxPerSecond {
			if served() != (i < maxPerSecond) {
				t.Fatalf("request %d of a burst", i)
			}
		}
		time.Sleep(time.Second)
		takes = time.Minute
		for range maxAtOnce {
			go served()
		}
		if synctest.Wait(); served() {
			t.Error("one more was served at once")
		}
		if time.Sleep(2 * takes); !served() {
			t.Error("none is served afterwards")
		}
	})
}

func TestTheScriptsTypesHold(t *testing.T) {
	testtool.Need(t, "tsc")
	scripts, _ := filepath.Glob("static/*.js")
	flags := "--allowJs --checkJs --strict --noEmit --noUnusedLocals --skipLibCheck --target es2022 --moduleResolution node"
	if output, err := exec.Command("tsc", append(strings.Fields(flags), scripts...)...).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
}
