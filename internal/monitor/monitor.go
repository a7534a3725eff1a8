// Package monitor has the two locks that the storage code is written with. A
// goroutine that waits in either lets a simulated clock advance.
package monitor

import (
	"context"
	"slices"
	"sync"
	"time"
)

// Monitor is a mutex whose holders can wait for a condition. It is never held
// across I/O. The zero value is ready for use.
type Monitor struct {
	sync.Mutex
	waiters []*waiter
}

type waiter struct {
	ready func() bool
	woken chan struct{}
}

// Notify wakes the waiters whose conditions hold. It tests them itself, as waking a
// goroutine costs far more. The caller holds the monitor.
func (m *Monitor) Notify() {
	m.waiters = slices.DeleteFunc(m.waiters, func(w *waiter) bool {
		ready := w.ready()
		if ready {
			close(w.woken)
		}
		return ready
	})
}

// Update runs change under the monitor, and notifies the waiters.
func (m *Monitor) Update(change func()) {
	m.Lock()
	defer m.Unlock()
	change()
	m.Notify()
}

// Await returns once ready is true, or with the cause of ctx's end. The caller
// holds the monitor, which is released meanwhile. Any holder may call ready.
func (m *Monitor) Await(ctx context.Context, ready func() bool) error {
	for !ready() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		w := &waiter{ready, make(chan struct{})}
		m.waiters = append(m.waiters, w)
		m.Unlock()
		select {
		case <-w.woken:
			m.Lock()
		case <-ctx.Done():
			m.Lock()
			m.waiters = slices.DeleteFunc(m.waiters, func(other *waiter) bool { return other == w })
		}
	}
	return nil
}

// AwaitFor is Await with a time limit, whose passing is no error.
func (m *Monitor) AwaitFor(ctx context.Context, limit time.Duration, ready func() bool) error {
	if limit <= 0 || ready() {
		return nil
	}
	expired := false
	timer := time.AfterFunc(limit, func() { m.Update(func() { expired = true }) })
	defer timer.Stop()
	return m.Await(ctx, func() bool { return expired || ready() })
}

// When is Await for a caller that does not hold the monitor.
func (m *Monitor) When(ctx context.Context, ready func() bool) error {
	m.Lock()
	defer m.Unlock()
	return m.Await(ctx, ready)
}

func (m *Monitor) wake() { m.Update(func() {}) }

// Turn is a lock that may be held across I/O. Waiters get it in order of arrival.
type Turn chan struct{}

// NewTurn returns a free Turn.
func NewTurn() Turn { return make(Turn, 1) }

// Take waits for the turn.
func (t Turn) Take() { t <- struct{}{} }

// Await waits for the turn, unless a context ends first.
func (t Turn) Await(ctx context.Context) error {
	if ctx.Err() == nil {
		select {
		case t <- struct{}{}:
			return nil
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

// Try takes the turn if it is free.
func (t Turn) Try() bool {
	select {
	case t <- struct{}{}:
		return true
	default:
		return false
	}
}

// Done passes the turn on.
func (t Turn) Done() { <-t }

// Sleep pauses, and returns the cause of ctx's end if that comes first.
func Sleep(ctx context.Context, duration time.Duration) error {
	var m Monitor
	m.Lock()
	defer m.Unlock()
	if err := m.AwaitFor(ctx, duration, func() bool { return false }); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// Either returns a context that ends with the first of two, for the same cause.
func Either(a, b context.Context) (ctx context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(a)
	stop := context.AfterFunc(b, func() { cancel(context.Cause(b)) })
	return ctx, func() { stop(); cancel(nil) }
}

// NotifyAtEnd makes waiters test their conditions again when a context ends.
func (m *Monitor) NotifyAtEnd(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, m.wake)
}
