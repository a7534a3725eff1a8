package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/lobby"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
)

// requestTimeout bounds the wait for a request, and writeTimeout that for a client
// to take an event.
const requestTimeout, writeTimeout = 5 * time.Second, 10 * time.Minute

// Handlers is what a daemon does for each command.
type Handlers map[string]func(ctx context.Context, arguments json.RawMessage, watch Watcher) (json.RawMessage, error)

// Handle says what to do for a command.
func (c Command[Request, Result]) Handle(handlers Handlers, run func(context.Context, Request, Watcher) (Result, error)) {
	handlers[c.name] = func(ctx context.Context, encoded json.RawMessage, watch Watcher) (json.RawMessage, error) {
		var arguments Request
		if err := json.Unmarshal(encoded, &arguments); err != nil {
			return nil, err
		}
		result, err := run(ctx, arguments, watch)
		if err != nil {
			return nil, err
		}
		return json.Marshal(result)
	}
}

// Serve answers commands until ctx ends, and then waits for those under way.
func (h Handlers) Serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var running sync.WaitGroup
	defer running.Wait()
	var silent lobby.Lobby
	for {
		conn, err := listener.Accept()
		if err == nil {
			silent.Enter(conn)
			running.Go(func() { h.answer(ctx, conn, &silent) })
		} else if errors.Is(err, net.ErrClosed) || monitor.Sleep(ctx, 100*time.Millisecond) != nil {
			return
		}
	}
}

func (h Handlers) answer(ctx context.Context, conn net.Conn, silent *lobby.Lobby) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var question request
	_ = conn.SetReadDeadline(time.Now().Add(requestTimeout))
	line, err := bufio.NewReader(io.LimitReader(conn, maxRequestBytes)).ReadBytes('\n')
	silent.Leave(conn)
	if err != nil || json.Unmarshal(line, &question) != nil {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_, _ = conn.Read(make([]byte, 1))
		cancel()
	}()

	send := func(e event, data []byte) error {
		line, err := json.Marshal(e)
		if err == nil {
			_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout))
			_, err = (&net.Buffers{append(line, '\n'), data}).WriteTo(conn)
		}
		return err
	}
	var last event
	if run := h[question.Command]; run == nil || question.Version > Version {
		err = fmt.Errorf("the daemon is too old for %.40q; restart it", question.Command)
	} else {
		last.Result, err = run(ctx, question.Arguments, Watcher{
			Progress: func(p report.Progress) { _ = send(event{Progress: &p}, nil) },
			Data: func(offset int64, data []byte) error {
				return send(event{Data: &block.Range{Offset: offset, Length: int64(len(data))}}, data)
			},
		})
	}
	if err != nil {
		last.Error = err.Error()
	}
	_ = send(last, nil) // the client may have left
}
