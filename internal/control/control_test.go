package control

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"testing"

	"rmirror/internal/report"
)

var echo = Command[string, string]{"echo"}

// serve answers echo in a new folder, until stop or the end of the test.
func serve(t *testing.T, run func(context.Context, string, Watcher) (string, error)) (dir string, stop func()) {
	t.Helper()
	dir, err := os.MkdirTemp("", "control-") // t.TempDir may be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	path, _ := SocketPath(dir)
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	handlers := Handlers{}
	echo.Handle(handlers, run)
	ctx, stop := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { handlers.Serve(ctx, listener) })
	t.Cleanup(func() {
		stop()
		serving.Wait()
		os.RemoveAll(dir)
	})
	return dir, stop
}

func TestProgressAndDataComeBeforeTheResult(t *testing.T) {
	data := bytes.Repeat([]byte("{\n"), maxDataBytes/2)
	dir, _ := serve(t, func(_ context.Context, text string, watch Watcher) (string, error) {
		watch.Progress(report.Progress{Total: 7})
		return text, watch.Data(42, data)
	})
	var total, at int64
	var received []byte
	result, err := echo.Call(t.Context(), dir, "hello", Watcher{
		Progress: func(p report.Progress) { total = p.Total },
		Data: func(offset int64, piece []byte) error {
			at, received = offset, append(received, piece...)
			return nil
		},
	})
	if result != "hello" || err != nil || total != 7 || at != 42 || !bytes.Equal(received, data) {
		t.Errorf("got %q, %v, a total of %d, and %d bytes at %d", result, err, total, len(received), at)
	}
}

func TestFailuresAreToldApart(t *testing.T) {
	dir, _ := serve(t, func(_ context.Context, text string, _ Watcher) (string, error) { return "", errors.New(text) })
	if _, err := echo.Call(t.Context(), dir, "it broke", Watcher{}); err == nil || err.Error() != "it broke" {
		t.Errorf("a command that fails gives %v", err)
	}
	if _, err := Status.Call(t.Context(), dir, Nothing{}, Watcher{}); err == nil || !strings.Contains(err.Error(), "too old") {
		t.Errorf("an unknown command gives %v", err)
	}
	if _, err := echo.Call(t.Context(), dir+"/absent", "", Watcher{}); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("a folder with no daemon gives %v", err)
	}
}

func TestHangingUpCancelsTheCommand(t *testing.T) {
	ctx, hangUp := context.WithCancel(t.Context())
	cancelled := make(chan struct{})
	dir, _ := serve(t, func(ctx context.Context, _ string, _ Watcher) (string, error) {
		hangUp()
		<-ctx.Done()
		close(cancelled)
		return "", ctx.Err()
	})
	if _, err := echo.Call(ctx, dir, "", Watcher{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-cancelled
}

func TestADaemonThatStopsMidwayIsNoSuccess(t *testing.T) {
	release := make(chan struct{})
	defer close(release)
	dir, stop := serve(t, func(_ context.Context, _ string, watch Watcher) (string, error) {
		watch.Progress(report.Progress{})
		<-release
		return "done", nil
	})
	_, err := echo.Call(t.Context(), dir, "", Watcher{Progress: func(report.Progress) { stop() }})
	if err == nil || !strings.Contains(err.Error(), "stopped before it had answered") {
		t.Errorf("got %v", err)
	}
}
