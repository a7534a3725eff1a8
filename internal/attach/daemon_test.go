package attach

import (
	"encoding/json"
	"errors"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/nbd"
)

// The tests in the guest drive a small daemon, which is this program started
// again. It serves the files DIR/VG/LV, and takes orders on its standard input.

const (
	siteVariable = "RMIRROR_TEST_SITE"
	testTimeout  = 2 * time.Second // the kernel's, for a request
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(siteVariable); dir == "" {
		m.Run()
	} else if err := serveSite(dir); err != nil {
		log.Fatal(err)
	}
}

type verb int

const (
	orderAttach verb = iota
	orderDetach
	orderGrow
	orderPath
	orderCloseGroups
	orderOpenGroups
	orderStallOneWrite // for longer than testTimeout
)

type order struct {
	Verb          verb
	Group, Volume string
}

type result struct{ Path, Error string }

func serveSite(dir string) error {
	if err := BecomeIOFlusher(); err != nil && !errors.Is(err, os.ErrPermission) {
		return err
	}
	catalog := &fileCatalog{dir: dir, open: map[string]*fileExport{}, done: make(chan struct{})}
	server := nbd.NewServer(catalog, slog.Default())
	defer server.Close()
	m, err := open(dir, server, catalog, slog.Default(), testTimeout)
	if err != nil {
		return err
	}
	defer m.Close()

	orders, results := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for o := new(order); orders.Decode(o) == nil; {
		var r result
		var failure error
		switch o.Verb {
		case orderAttach:
			r.Path, failure = m.Attach(o.Group, o.Volume)
		case orderDetach:
			failure = m.Detach(o.Group, o.Volume)
		case orderGrow:
			failure = m.Grow(o.Group, o.Volume)
		case orderPath:
			r.Path = m.Path(o.Group, o.Volume)
		default:
			catalog.obey(o.Verb)
		}
		if failure != nil {
			r.Error = failure.Error()
		}
		if err := results.Encode(r); err != nil {
			return err
		}
	}
	return nil
}

type fileCatalog struct {
	dir string

	mu    sync.Mutex
	open  map[string]*fileExport // nil while the groups are closed
	done  chan struct{}
	stall atomic.Bool
}

func (c *fileCatalog) Names() []string { return nil }

func (c *fileCatalog) Open(name string) (nbd.Export, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open == nil {
		return nil, errors.New("the group is closed")
	}
	if c.open[name] == nil {
		file, err := disk.OS{}.Open(filepath.Join(c.dir, name), disk.ReadWrite)
		if err != nil {
			return nil, err
		}
		c.open[name] = &fileExport{file, c, c.done}
	}
	return c.open[name], nil
}

func (c *fileCatalog) obey(v verb) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch v {
	case orderCloseGroups:
		c.open = nil
		close(c.done)
	case orderOpenGroups:
		c.open, c.done = map[string]*fileExport{}, make(chan struct{})
	case orderStallOneWrite:
		c.stall.Store(true)
	}
}

type fileExport struct {
	file    disk.File
	catalog *fileCatalog
	done    chan struct{}
}

func (e *fileExport) Done() <-chan struct{} { return e.done }

func (e *fileExport) Sector() int { return 0 }

func (e *fileExport) Size() int64 {
	info, _ := e.file.Info() // after a failure, every request is out of range
	return info.Size
}

func (e *fileExport) ReadAt(into []byte, offset int64) error {
	return disk.ReadPadded(e.file, into, offset)
}

func (e *fileExport) Apply(changes []block.Change) (done int, err error) {
	if e.catalog.stall.Swap(false) {
		time.Sleep(testTimeout * 5 / 2)
	}
	for i, change := range changes {
		if change.Data == nil {
			err = e.file.Zero(change.Range)
		} else {
			err = e.file.Write(change.Offset, change.Data)
		}
		if err != nil {
			return i, err
		}
	}
	return len(changes), nil
}

func (e *fileExport) Flush() error { return e.file.Sync() }

func (e *fileExport) Allocated(r block.Range) ([]block.Range, error) { return []block.Range{r}, nil }

// site is a test's handle on a folder and its daemon.
type site struct {
	t    *testing.T
	dir  string
	user *syscall.Credential

	daemon  *exec.Cmd
	orders  *os.File
	results *json.Decoder
}

func newSite(t *testing.T) *site {
	dir, err := os.MkdirTemp(storage, "site")
	must(t, err)
	must(t, os.Chmod(dir, 0o777))
	s := &site{t: t, dir: dir}
	t.Cleanup(s.kill)
	return s
}

func (s *site) file(group, volume string) string { return filepath.Join(s.dir, group, volume) }

// setSize creates or grows a volume.
func (s *site) setSize(group, volume string, size int64) {
	must(s.t, os.MkdirAll(filepath.Join(s.dir, group), 0o755))
	file, err := os.OpenFile(s.file(group, volume), os.O_WRONLY|os.O_CREATE, 0o600)
	must(s.t, err)
	must(s.t, errors.Join(file.Chmod(0o666), file.Truncate(size), file.Close()))
}

// start returns once the daemon has opened its manager.
func (s *site) start() {
	s.daemon = exec.Command(daemonProgram)
	s.daemon.Env = append(os.Environ(), siteVariable+"="+s.dir)
	s.daemon.SysProcAttr = &syscall.SysProcAttr{Credential: s.user}
	stdin, orders, err := os.Pipe()
	must(s.t, err)
	defer stdin.Close()
	s.daemon.Stdin, s.daemon.Stderr = stdin, os.Stderr
	stdout, err := s.daemon.StdoutPipe()
	must(s.t, err)
	must(s.t, s.daemon.Start())
	s.orders, s.results = orders, json.NewDecoder(stdout)
	s.do(orderPath, "", "")
}

// stop ends the daemon in good order.
func (s *site) stop() {
	s.orders.Close()
	must(s.t, s.daemon.Wait())
}

func (s *site) kill() {
	if s.daemon != nil && s.daemon.Process.Kill() == nil {
		_ = s.daemon.Wait() // it reports the kill
		s.orders.Close()
	}
}

func (s *site) try(v verb, group, volume string) (r result) {
	s.t.Helper()
	must(s.t, json.NewEncoder(s.orders).Encode(order{v, group, volume}))
	must(s.t, s.results.Decode(&r))
	return r
}

func (s *site) do(v verb, group, volume string) (path string) {
	s.t.Helper()
	r := s.try(v, group, volume)
	if r.Error != "" {
		s.t.Fatal(r.Error)
	}
	return r.Path
}

func (s *site) refuses(v verb, group, volume, because string) {
	s.t.Helper()
	mentions(s.t, s.try(v, group, volume).Error, because)
}

// markLeaving leaves the roster as a daemon does that is killed while it detaches.
func (s *site) markLeaving() {
	r, err := loadRoster(s.dir)
	must(s.t, err)
	for _, e := range r.entries {
		e.Leaving = true
		must(s.t, r.put(e))
	}
}
