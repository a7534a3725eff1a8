// Package attach gives volumes block devices that outlive the daemon:
//
//	/dev/mapper/VG-LV ─► /dev/nbdN ─► sockets ─► nbd.Server ─► the volume
//
// A new daemon goes by the roster in the site's folder, and by what the kernel has
// under each entry's label:
//
//	entry    found                            done
//	any      no NBD device, or a dead one     connect one, and point the mapping at it
//	any      an NBD device                    give it new sockets, and then its new size
//	any      no mapping                       create it
//	any      a short or suspended mapping     load the table and resume
//	any      no volume, or the name is taken  keep trying; the I/O waits
//	any      the volume is fenced             keep trying; the I/O fails
//	leaving  the devices are unused           remove them and the entry, instead
//	leaving  the devices are in use           keep them, as above
package attach

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"rmirror/internal/devmapper"
	"rmirror/internal/nbd"
)

// settleTimeout bounds how long Open and Close wait for changes to devices. Such
// a change may wait for I/O, and that for the rest of the daemon.
const settleTimeout = 15 * time.Second

var errClosed = errors.New("the daemon is stopping")

// Manager keeps a site's attachments. It is safe for concurrent use. Only one may
// be open for a folder, which the daemon's lock on it ensures.
type Manager struct {
	server      *nbd.Server
	catalog     nbd.Catalog
	log         *slog.Logger
	roster      *roster
	baseTimeout time.Duration

	ctx  context.Context // ends at Close
	stop context.CancelFunc

	// mu is never held for long, and is taken after an attachment's.
	mu          sync.Mutex
	attachments map[volumeName]*attachment
}

// Open takes back or remakes the devices of the site in dir. One that cannot be
// had now is retried in the background. With no attachments, it needs no root.
func Open(dir string, server *nbd.Server, catalog nbd.Catalog, log *slog.Logger) (*Manager, error) {
	return open(dir, server, catalog, log, baseRequestTimeout)
}

func open(dir string, server *nbd.Server, catalog nbd.Catalog, log *slog.Logger, baseTimeout time.Duration) (*Manager, error) {
	roster, err := loadRoster(dir)
	if err != nil {
		return nil, err
	}
	m := &Manager{server: server, catalog: catalog, log: log, roster: roster, baseTimeout: baseTimeout}
	m.attachments = map[volumeName]*attachment{}
	for _, e := range roster.entries {
		if m.attachments[e.volumeName], err = m.newAttachment(e); err != nil {
			return nil, fmt.Errorf("%s: %w", roster.file.Path, err)
		}
	}
	m.ctx, m.stop = context.WithCancel(context.Background())
	if len(roster.entries) > 0 {
		m.warnUnlessFlusher()
	}
	m.forEach(m.restore)
	return m, nil
}

// Attach gives a volume its device, and returns the path. For an attached volume
// it repairs what is amiss. A first attempt that fails leaves nothing behind.
func (m *Manager) Attach(group, volume string) (path string, err error) {
	a, isNew, err := m.lockOrAdd(volumeName{group, volume})
	if err != nil {
		return "", err
	}
	defer a.mu.Unlock()
	if isNew {
		err = m.establish(a)
	} else {
		err = m.raise(a)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", a.entry.volumeName, err)
	}
	return devmapper.Path(a.name), nil
}

// Detach removes a volume's device, unless it is in use. It does nothing if there is none.
func (m *Manager) Detach(group, volume string) error {
	return m.change(volumeName{group, volume}, m.detach)
}

// Grow gives a volume's device the volume's size. It does nothing if there is no
// device. After a failure it keeps trying in the background.
func (m *Manager) Grow(group, volume string) error {
	return m.change(volumeName{group, volume}, m.raiseOrRetry)
}

// Path returns the path of a volume's device, or "" if it is not attached. The
// device may be one that is still being retried.
func (m *Manager) Path(group, volume string) string {
	if a := m.find(volumeName{group, volume}); a != nil {
		return devmapper.Path(a.name)
	}
	return ""
}

// Volumes returns the sorted names of a group's attached volumes, whether or not
// the group is open.
func (m *Manager) Volumes(group string) (volumes []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for v := range m.attachments {
		if v.Group == group {
			volumes = append(volumes, v.Volume)
		}
	}
	slices.Sort(volumes)
	return volumes
}

// Close stops serving. The devices stay, and their I/O waits for the next Open.
func (m *Manager) Close() {
	m.mu.Lock()
	m.stop()
	m.mu.Unlock()
	m.forEach(func(*attachment) {}) // a change in progress needs its sockets
	for _, a := range m.all() {
		if l := a.link.Load(); l != nil {
			l.close()
		}
	}
}

func (m *Manager) newAttachment(e entry) (*attachment, error) {
	name, err := e.deviceName()
	if err != nil {
		return nil, err
	}
	return &attachment{name: name, label: m.roster.label(e), entry: e, source: source{
		server:      m.server,
		open:        func() (nbd.Export, error) { return e.open(m.catalog) },
		baseTimeout: m.baseTimeout,
		log:         m.log.With("volume", e.String()),
	}}, nil
}

func (m *Manager) find(v volumeName) *attachment {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.attachments[v]
}

func (m *Manager) all() []*attachment {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.attachments))
}

// lock returns a volume's attachment with its mu held, or nil if there is none.
func (m *Manager) lock(v volumeName) (*attachment, error) {
	for m.ctx.Err() == nil {
		a := m.find(v)
		if a == nil {
			return nil, nil
		}
		a.mu.Lock()
		if !a.gone && m.ctx.Err() == nil {
			return a, nil
		}
		a.mu.Unlock()
	}
	return nil, errClosed
}

// lockOrAdd is lock, but makes an attachment if there is none. That one is not
// in the roster yet.
func (m *Manager) lockOrAdd(v volumeName) (a *attachment, isNew bool, err error) {
	export, _ := m.catalog.Open(v.String()) // raise reports a failure
	fresh, err := m.newAttachment(entry{volumeName: v, ID: rand.Text(), Throwaway: isThrowaway(export)})
	if err != nil {
		return nil, false, err
	}
	fresh.mu.Lock()
	for !m.add(fresh) {
		if a, err := m.lock(v); a != nil || err != nil {
			return a, false, err
		}
	}
	return fresh, true, nil
}

func (m *Manager) add(a *attachment) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil || m.attachments[a.entry.volumeName] != nil {
		return false
	}
	m.attachments[a.entry.volumeName] = a
	return true
}

func (m *Manager) forget(a *attachment) {
	m.mu.Lock()
	defer m.mu.Unlock()
	a.gone = true
	delete(m.attachments, a.entry.volumeName)
}

// change runs a step on a volume's attachment, if it has one.
func (m *Manager) change(v volumeName, step func(*attachment) error) error {
	a, err := m.lock(v)
	if a == nil {
		return err
	}
	defer a.mu.Unlock()
	if err := step(a); err != nil {
		return fmt.Errorf("%s: %w", v, err)
	}
	return nil
}

// forEach runs a step on all attachments side by side, and waits up to settleTimeout.
func (m *Manager) forEach(step func(*attachment)) {
	all := m.all()
	finished := make(chan struct{}, len(all))
	for _, a := range all {
		go func() {
			a.mu.Lock()
			step(a)
			a.mu.Unlock()
			finished <- struct{}{}
		}()
	}
	timeout := time.After(settleTimeout)
	for range all {
		select {
		case <-finished:
		case <-timeout:
			return
		}
	}
}
