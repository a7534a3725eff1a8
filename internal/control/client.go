package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"rmirror/internal/monitor"
)

// ErrNoDaemon means that nothing listens on a site's socket.
var ErrNoDaemon = errors.New("no daemon is running")

// Call runs a command in the daemon of a site's folder.
func (c Command[Request, Result]) Call(ctx context.Context, dir string, arguments Request, watch Watcher) (result Result, err error) {
	encoded, err := json.Marshal(arguments)
	if err != nil {
		return result, err
	}
	answer, err := exchange(ctx, dir, request{Version, c.name, encoded}, watch)
	if err != nil {
		return result, err
	}
	return result, json.Unmarshal(answer, &result)
}

// dial tries again while the socket's queue is full, as the kernel does for TCP.
func dial(ctx context.Context, path string) (net.Conn, error) {
	for deadline := time.Now().Add(requestTimeout); ; {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
		if !errors.Is(err, syscall.EAGAIN) || time.Now().After(deadline) || monitor.Sleep(ctx, 5*time.Millisecond) != nil {
			return conn, err
		}
	}
}

func exchange(ctx context.Context, dir string, question request, watch Watcher) (json.RawMessage, error) {
	path, err := SocketPath(dir)
	if err != nil {
		return nil, err
	}
	conn, err := dial(ctx, path)
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("%w in %s; start one with rmirror serve, or name its folder with --dir", ErrNoDaemon, dir)
	}
	if errors.Is(err, syscall.EACCES) {
		return nil, fmt.Errorf("the site in %s belongs to another user; run the command as that user", dir)
	}
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	lost := func(err error) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return fmt.Errorf("the daemon stopped before it had answered: %w", err)
	}
	if err := json.NewEncoder(conn).Encode(question); err != nil {
		return nil, lost(err)
	}

	input := bufio.NewReader(conn)
	var data []byte
	for {
		var e event
		line, err := input.ReadBytes('\n')
		if err == nil {
			err = json.Unmarshal(line, &e)
		}
		switch {
		case err != nil:
			return nil, lost(err)
		case e.Error != "":
			return nil, errors.New(e.Error)
		case e.Result != nil:
			return e.Result, nil
		case e.Progress != nil && watch.Progress != nil:
			watch.Progress(*e.Progress)
		case e.Data != nil && watch.Data != nil && e.Data.Length <= maxDataBytes:
			if data == nil {
				data = make([]byte, maxDataBytes)
			}
			if _, err := io.ReadFull(input, data[:e.Data.Length]); err != nil {
				return nil, lost(err)
			}
			if err := watch.Data(e.Data.Offset, data[:e.Data.Length]); err != nil {
				return nil, err
			}
		}
	}
}
