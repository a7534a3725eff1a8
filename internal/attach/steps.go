package attach

import (
	"errors"
	"fmt"

	"rmirror/internal/devmapper"
)

// The steps in this file keep the roster and the devices in agreement. Each runs
// with the attachment's mu held.

// establish makes a new attachment, or forgets it.
func (m *Manager) establish(a *attachment) error {
	if err := m.enrol(a); err != nil {
		m.forget(a)
		return err
	}
	if err := a.raise(m.ctx); err != nil {
		if undoErr := m.detach(a); undoErr != nil {
			return fmt.Errorf("%w; undoing it failed too, so detach the volume: %w", err, undoErr)
		}
		return err
	}
	m.warnUnlessFlusher()
	a.log.Info("attached", "device", devmapper.Path(a.name))
	return nil
}

// enrol makes the checks that need no undoing, and then saves the entry.
func (m *Manager) enrol(a *attachment) error {
	if _, err := a.open(); err != nil {
		return err
	}
	if err := prepareHost(); err != nil {
		return err
	}
	if err := a.checkNameIsFree(); err != nil {
		return err
	}
	if devmapper.KnownToLVM(a.entry.Group, a.entry.Volume) {
		return fmt.Errorf("LVM has a volume of this name, which needs %s; rename that one, or use other names", devmapper.Path(a.name))
	}
	return m.roster.put(a.entry)
}

func (m *Manager) detach(a *attachment) error {
	if err := m.setLeaving(a, true); err != nil {
		return err
	}
	if err := a.lower(); err != nil {
		return errors.Join(err, m.setLeaving(a, false))
	}
	if err := m.roster.drop(a.entry.volumeName); err != nil {
		return err
	}
	m.forget(a)
	return nil
}

func (m *Manager) setLeaving(a *attachment, leaving bool) error {
	if a.entry.Leaving == leaving {
		return nil
	}
	changed := a.entry
	changed.Leaving = leaving
	if err := m.roster.put(changed); err != nil {
		return err
	}
	a.entry = changed
	return nil
}

// restore follows the table in the package's comment.
func (m *Manager) restore(a *attachment) {
	if a.entry.Leaving {
		err := m.detach(a)
		if err == nil {
			return
		}
		a.log.Warn("cannot finish detaching, so the device stays", "error", err)
	}
	if err := m.raiseOrRetry(a); err != nil {
		a.log.Warn("cannot restore the device yet; retrying", "error", err)
	}
}

func (m *Manager) raise(a *attachment) error {
	return errors.Join(m.setLeaving(a, false), a.raise(m.ctx))
}

func (m *Manager) raiseOrRetry(a *attachment) error {
	err := m.raise(a)
	if err != nil && !a.retrying {
		a.retrying = true
		go m.retry(a, backoff{lastError: err.Error()})
	}
	return err
}

// retry takes the attachment's mu for each attempt.
func (m *Manager) retry(a *attachment, pace backoff) {
	for again := true; again && pace.wait(m.ctx); {
		a.mu.Lock()
		if a.gone || m.ctx.Err() != nil {
			a.retrying = false
		} else if err := m.raise(a); err == nil {
			a.retrying = false
			a.log.Info("restored the device", "device", devmapper.Path(a.name))
		} else if pace.isNews(err) {
			a.log.Warn("cannot restore the device yet; retrying", "error", err)
		}
		again = a.retrying
		a.mu.Unlock()
	}
}

func (m *Manager) warnUnlessFlusher() {
	if !isIOFlusher() {
		m.log.Warn("the daemon is no I/O flusher, so its devices may hang when memory is short; give it CAP_SYS_RESOURCE")
	}
}
