package nbd

import (
	"bytes"
	"errors"
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

func TestClientRoundTripsMoreThanOnePayload(t *testing.T) {
	const size = maxPayload + 5000
	client := dial(t, listen(t, newTestServer(t, newMemoryExport(size))))
	equal(t, "size", client.Size(), size)

	want := bytes.Repeat([]byte("abcdefg"), size/7+1)[:size]
	_, err := client.WriteAt(want, 0)
	must(t, err)
	must(t, client.Zero(3, 10_000))
	clear(want[3:10_003])
	must(t, client.Flush())

	got := make([]byte, size+1)
	if n, err := client.ReadAt(got, 0); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want) {
		t.Fatalf("read %d bytes and %v, want what was written and the end", n, err)
	}
	if _, err := client.WriteAt([]byte{1}, size); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("a write past the end gave %v", err)
	}
}

func TestClientShowsTheCatalogsRefusal(t *testing.T) {
	_, err := Dial("unix", listen(t, newTestServer(t, newMemoryExport(512))), "vg/nope")
	if err == nil || !strings.Contains(err.Error(), "there is no volume") {
		t.Fatalf("got %v", err)
	}
}

func TestCloseEndsEveryConnection(t *testing.T) {
	export := newMemoryExport(512)
	server := newTestServer(t, export)
	path := listen(t, server)
	negotiating, client := greet(t, path), dial(t, path)
	server.Close()
	negotiating.expectClosed()
	if err := client.Flush(); err == nil {
		t.Fatal("a closed server answered")
	}

	ours, theirs := net.Pipe()
	late := newPeer(t, ours)
	server.ServeConn(theirs, export)
	late.expectClosed()
}

// exhaustedListener is out of file descriptors at first.
type exhaustedListener struct {
	net.Listener
	failures int
}

func (l *exhaustedListener) Accept() (net.Conn, error) {
	if l.failures--; l.failures >= 0 {
		return nil, &net.OpError{Op: "accept", Err: syscall.EMFILE}
	}
	return l.Listener.Accept()
}

func TestServeOutlastsALackOfFileDescriptors(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	must(t, err)
	serve(t, newTestServer(t, newMemoryExport(512)), &exhaustedListener{listener, 2})
	must(t, dial(t, path).Flush())
}

func TestAClientOverTheLimitIsTurnedAway(t *testing.T) {
	server := newTestServer(t, newMemoryExport(512))
	server.slots = make(chan struct{}, 1)
	path := listen(t, server)
	first := dial(t, path)
	if _, err := Dial("unix", path, exportName); err == nil {
		t.Fatal("a second client got in")
	}
	must(t, first.Close())
	eventually(t, "the slot is free", func() bool { return len(server.slots) == 0 })
	must(t, dial(t, path).Flush())
}

func TestStalledClientsLoseTheirMemoryToOthers(t *testing.T) {
	for name, stall := range map[string][]byte{
		"in a payload":   newRequest(commandWrite, 1, 0, maxPayload).appendTo(nil),
		"before a reply": newRequest(commandRead, 1, 0, maxPayload).appendTo(nil),
	} {
		t.Run(name, func(t *testing.T) {
			server := newTestServer(t, newMemoryExport(maxPayload))
			server.memory.stallTimeout = 10 * time.Millisecond
			path := listen(t, server)
			newPeer(t, dial(t, path).socket).put(stall)
			eventually(t, "it holds the large arena", func() bool { return server.memory.large.lentBytes() > 0 })

			_, err := dial(t, path).WriteAt(make([]byte, maxPayload), 0)
			must(t, err)
			eventually(t, "it is dropped", func() bool { return len(server.slots) == 1 })
		})
	}
}

func TestAStalledClientStaysWhileNobodyElseWaits(t *testing.T) {
	server := newTestServer(t, newMemoryExport(maxPayload))
	server.memory.stallTimeout = time.Millisecond
	path := listen(t, server)
	slow := newPeer(t, dial(t, path).socket)
	slow.send(newRequest(commandRead, 1, 0, maxPayload), newRequest(commandRead, 2, 0, maxPayload))
	eventually(t, "it holds the large arena", func() bool { return server.memory.large.lentBytes() > 0 })

	other := dial(t, path)
	for range 100 {
		_, err := other.ReadAt(make([]byte, 1<<20), 0)
		must(t, err)
	}
	slow.expect(outcomes{1: success, 2: success})
}

func TestBusyClientsTakeTurnsAndThenHoldNothing(t *testing.T) {
	const clients, length = 16, 5 << 20
	server := newTestServer(t, newMemoryExport(clients*length))
	server.memory.stallTimeout = patience
	path := listen(t, server)
	var running sync.WaitGroup
	for i := range clients {
		client := dial(t, path)
		running.Go(func() {
			for _, n := range []int{length, maxSmallPayload, narrowSize} {
				want, got := bytes.Repeat([]byte{byte(i + n>>14)}, n), make([]byte, n)
				_, writeErr := client.WriteAt(want, int64(i*length))
				_, readErr := client.ReadAt(got, int64(i*length))
				if err := errors.Join(writeErr, readErr); err != nil || !bytes.Equal(got, want) {
					t.Errorf("client %d did not get its %d bytes back: %v", i, n, err)
				}
			}
		})
	}
	running.Wait()
	eventually(t, "idle connections hold no memory", func() bool { return server.memory.lentBytes() == 0 })
}
