package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"rmirror/internal/block"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	exportName = "vg/lv"
	// patience only turns a hang into a failure.
	patience = time.Minute
)

// memoryExport is an Export in RAM. It panics at a range that the server should
// have refused. Its hooks are set before a client connects.
type memoryExport struct {
	beforeRead   func(offset int64) error
	beforeChange func(block.Change) error
	beforeFlush  func() error
	done         chan struct{}
	sector       int

	mu      sync.RWMutex
	data    []byte
	applies int
	flushes int
}

func newMemoryExport(size int) *memoryExport {
	return &memoryExport{
		beforeRead:   func(int64) error { return nil },
		beforeChange: func(block.Change) error { return nil },
		beforeFlush:  func() error { return nil },
		done:         make(chan struct{}),
		data:         make([]byte, size),
	}
}

func (e *memoryExport) Done() <-chan struct{} { return e.done }

func (e *memoryExport) Sector() int { return e.sector }

func (e *memoryExport) Size() int64 {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return int64(len(e.data))
}

func (e *memoryExport) part(r block.Range) []byte {
	if r.Length <= 0 || r.End() > int64(len(e.data)) {
		panic(fmt.Sprintf("the server let %+v through", r))
	}
	return e.data[r.Offset:r.End()]
}

func (e *memoryExport) ReadAt(into []byte, offset int64) error {
	if err := e.beforeRead(offset); err != nil {
		return err
	}
	e.mu.RLock()
	defer e.mu.RUnlock()
	copy(into, e.part(block.Range{Offset: offset, Length: int64(len(into))}))
	return nil
}

func (e *memoryExport) Apply(changes []block.Change) (int, error) {
	e.locked(func() { e.applies++ })
	for i, change := range changes {
		if err := e.beforeChange(change); err != nil {
			return i, err
		}
		e.locked(func() {
			part := e.part(change.Range)
			clear(part[copy(part, change.Data):])
		})
	}
	return len(changes), nil
}

func (e *memoryExport) Flush() error {
	e.locked(func() { e.flushes++ })
	return e.beforeFlush()
}

// Allocated lists each block that is not zero, without joining neighbours.
func (e *memoryExport) Allocated(r block.Range) ([]block.Range, error) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	var allocated []block.Range
	for start := r.Offset; start < r.End(); {
		next := block.Range{Offset: start, Length: min(block.RoundUp(start+1), r.End()) - start}
		if !block.IsZero(e.part(next)) {
			allocated = append(allocated, next)
		}
		start = next.End()
	}
	return allocated, nil
}

func (e *memoryExport) locked(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f()
}

func (e *memoryExport) calls() (applies, flushes int) {
	e.locked(func() { applies, flushes = e.applies, e.flushes })
	return applies, flushes
}

func (e *memoryExport) content() (data []byte) {
	e.locked(func() { data = bytes.Clone(e.data) })
	return data
}

type mapCatalog map[string]Export

func (c mapCatalog) Names() []string { return slices.Sorted(maps.Keys(c)) }

func (c mapCatalog) Open(name string) (Export, error) {
	if export, found := c[name]; found {
		return export, nil
	}
	return nil, fmt.Errorf("there is no volume %q", name)
}

func newTestServer(t testing.TB, export Export) *Server {
	server := NewServer(mapCatalog{exportName: export, "vg/other": newMemoryExport(512)}, slog.New(slog.DiscardHandler))
	t.Cleanup(server.Close)
	return server
}

// listen returns the path of a socket at which the server now answers.
func listen(t testing.TB, server *Server) string {
	path := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	must(t, err)
	serve(t, server, listener)
	return path
}

func serve(t testing.TB, server *Server, listener net.Listener) {
	result := make(chan error, 1)
	go func() { result <- server.Serve(listener) }()
	t.Cleanup(func() {
		server.Close()
		must(t, <-result)
	})
}

func dial(t testing.TB, path string) *Client {
	t.Helper()
	client, err := Dial("unix", path, exportName)
	must(t, err)
	must(t, client.socket.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { client.Close() })
	return client
}

// peer is a client that sends whatever a test likes.
type peer struct {
	t testing.TB
	net.Conn
	// readLengths says how long the data of each read's reply will be.
	readLengths map[cookie]int64
}

func newPeer(t testing.TB, socket net.Conn) *peer {
	must(t, socket.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { socket.Close() })
	return &peer{t, socket, map[cookie]int64{}}
}

// connect returns a peer in the transmission phase, with simple replies.
func connect(t testing.TB, export Export) *peer {
	return newPeer(t, dial(t, listen(t, newTestServer(t, export))).socket)
}

func newRequest(c command, name cookie, offset, length int64) request {
	return request{command: c, cookie: name, Range: block.Range{Offset: offset, Length: length}}
}

func (r request) with(flags commandFlags) request {
	r.flags = flags
	return r
}

// encode gives each write a payload of its cookie's lowest byte.
func encode(requests ...request) (stream []byte) {
	for _, r := range requests {
		stream = append(r.appendTo(stream), bytes.Repeat([]byte{byte(r.cookie)}, int(r.payloadSize()))...)
	}
	return stream
}

func (p *peer) put(data []byte) {
	p.t.Helper()
	_, err := p.Write(data)
	must(p.t, err)
}

func (p *peer) get(length int64) []byte {
	p.t.Helper()
	data, err := readBytes(p, uint32(length))
	must(p.t, err)
	return data
}

func (p *peer) send(requests ...request) {
	p.t.Helper()
	for _, r := range requests {
		if r.command == commandRead {
			p.readLengths[r.cookie] = r.Length
		}
	}
	p.put(encode(requests...))
}

type outcomes map[cookie]errno

// expect reads simple replies, in any order, and returns the data of the reads.
func (p *peer) expect(want outcomes) map[cookie][]byte {
	p.t.Helper()
	got, data := outcomes{}, map[cookie][]byte{}
	for range want {
		header := p.get(simpleReplySize)
		equal(p.t, "the reply's magic", wire.Uint32(header), magicSimpleReply)
		name, verdict := cookie(wire.Uint64(header[8:])), errno(wire.Uint32(header[4:]))
		if got[name] = verdict; verdict == success {
			data[name] = p.get(p.readLengths[name])
		}
	}
	if !maps.Equal(got, want) {
		p.t.Fatalf("got the replies %v, want %v", got, want)
	}
	return data
}

// expectClosed checks that the server hangs up without another byte.
func (p *peer) expectClosed() {
	p.t.Helper()
	rest, err := io.ReadAll(p)
	if len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		p.t.Fatalf("got %x and %v, want a closed connection", rest, err)
	}
}

// gate holds up an export's method until the test opens it.
type gate struct {
	reached chan struct{}
	opened  chan struct{}
	open    func()
}

func newGate() *gate {
	g := &gate{reached: make(chan struct{}, 1), opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) pass() error {
	select {
	case g.reached <- struct{}{}:
	default:
	}
	<-g.opened
	return nil
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (a *arena) lentBytes() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	lent := int64(len(a.memory))
	for _, r := range a.free {
		lent -= r.Length
	}
	return lent
}

func (m *memory) lentBytes() int64 {
	return m.inputs.lentBytes() + m.small.lentBytes() + m.large.lentBytes()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
