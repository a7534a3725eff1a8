package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"rmirror/internal/bucketfs"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// Mount is a stored group from one opening of its store to the end of that. Two
// goroutines run in it:
//
//	the cutter      freezes the folder at a point, once the last cut is published
//	the publisher   stores frozen layers, and tidies; it alone changes the bucket
//
// The group's mu guards its fields.
type Mount struct {
	*group
	dir     string
	fs      *bucketfs.FS
	ctx     context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup

	// frozen has the layers that wait for the publisher, oldest first.
	frozen []frozen
	// asked counts the calls of Publish, and published those that are answered. So for Collect.
	asked, published    int
	collects, collected int
	// leased says that the last collection had to leave its garbage.
	leased bool
	// freezing keeps the order of frozen that of the folder's layers.
	freezing monitor.Turn
}

// frozen is a layer, with its cut if it ends at a point.
type frozen struct {
	layer   *bucketfs.Layer
	cut     *store.Cut
	answers int // the calls of Publish up to this one
}

// Mount opens a stored group's folder for writing. It needs no answer from the store.
func (b *Bucket) Mount(name, dir string) (*Mount, error) {
	m := &Mount{group: b.group(name), dir: dir, freezing: monitor.NewTurn()}
	p := &publisher{Mount: m, id: timeline.NewID(), file: ledgerFile(b.Local, dir)}
	var err error
	if p.ledger, err = p.file.Load(); err != nil {
		return nil, err
	}
	if err := p.file.Settle(); err != nil { // before the segments that it makes needless are deleted
		return nil, err
	}
	m.mu.Update(func() { m.manifest = p.ledger.Manifest })
	switch held := p.ledger.Manifest.Group; {
	case held != name:
		return nil, fmt.Errorf("the folder %s holds the group %s; give it that name", dir, held)
	case p.ledger.LostTo != "":
		return nil, errLostTo(p.ledger.LostTo)
	case p.ledger.Erasing:
		return nil, errErasing
	}
	m.ctx, m.end = context.WithCancelCause(b.ctx)
	if m.fs, err = m.openFolder(m.ctx, dir, disk.ReadWrite, p.ledger.Manifest, m); err != nil {
		m.end(err)
		return nil, err
	}
	m.mu.Update(func() { m.folder = m.fs })
	b.router.set(dir, m.fs)
	m.workers.Go(p.run)
	return m, nil
}

// Pressed implements bucketfs.Owner.
func (m *Mount) Pressed() { m.mu.Update(func() {}) }

// Failed implements bucketfs.Owner. The group's store ends too, and both are opened again.
func (m *Mount) Failed(cause error) { m.end(cause) }

// Interrupt makes whatever waits for the store fail.
func (m *Mount) Interrupt() { m.end(store.ErrClosed) }

// Close unmounts the folder, once the group's store is closed. It syncs nothing.
func (m *Mount) Close() {
	m.Interrupt()
	m.workers.Wait()
	m.bucket.router.set(m.dir, nil)
	m.fs.Close()
}

// Follow publishes the points of the store that has been started in the folder. Each of the two ends with the other.
func (m *Mount) Follow(st *store.Store) {
	context.AfterFunc(m.ctx, func() { _ = st.Fail(context.Cause(m.ctx)) })
	context.AfterFunc(st.Context(), func() { m.end(st.Err()) })
	m.workers.Go(func() { m.cutLoop(st) })
}

func (m *Mount) hasCut() bool {
	return slices.ContainsFunc(m.frozen, func(f frozen) bool { return f.cut != nil })
}

// cutLoop cuts at once, as the role may have changed, and then at the interval or on demand.
func (m *Mount) cutLoop(st *store.Store) {
	answered := 0
	for wait := time.Duration(0); ; wait = m.bucket.Limits.Interval {
		m.mu.Lock()
		_ = m.mu.AwaitFor(m.ctx, wait, func() bool { return m.asked > answered || m.fs.Pressure() != bucketfs.Relaxed })
		_ = m.mu.Await(m.ctx, func() bool { return !m.hasCut() })
		asked := m.asked
		m.mu.Unlock()
		for m.ctx.Err() == nil && m.cut(st, asked, asked > answered) != nil { // the store reports its own failures
			_ = monitor.Sleep(m.ctx, m.bucket.pause()/50)
		}
		if answered = asked; m.ctx.Err() != nil {
			return
		}
	}
}

// cut freezes the folder at a point: with all, one that has every sealed batch.
func (m *Mount) cut(st *store.Store, answers int, all bool) error {
	if all {
		if err := st.Checkpoint(); err != nil {
			return err
		}
	}
	return st.Cut(func(cut store.Cut) error {
		m.freezing.Take()
		defer m.freezing.Done()
		m.mu.Lock()
		stored := m.manifest.Cut != nil && m.manifest.Work == nil && len(m.frozen) == 0 && !m.fs.Changed() && m.manifest.Cut.Equal(cut)
		m.mu.Unlock()
		if stored {
			m.mu.Update(func() { m.published = answers })
			return nil
		}
		return m.freeze(&cut, answers)
	})
}

// freeze hands the active layer to the publisher. The caller holds m.freezing.
func (m *Mount) freeze(cut *store.Cut, answers int) error {
	layer, err := m.fs.Freeze()
	if err == nil {
		m.mu.Update(func() { m.frozen = append(m.frozen, frozen{layer, cut, answers}) })
	}
	return err
}

// Publish returns once the bucket alone can restore every batch that is sealed.
func (m *Mount) Publish(ctx context.Context) (timeline.Point, error) {
	if err := m.ask(ctx, &m.asked, &m.published, func() error { return nil }); err != nil {
		return 0, err
	}
	m.mu.Lock()
	known := m.manifest
	m.mu.Unlock()
	// With nothing to store, the answer has come from memory.
	switch found, _, err := m.readManifest(ctx); {
	case err != nil:
		return 0, err
	case ledger{Manifest: known}.judge(found) == stale:
		return 0, m.errStale(found, known)
	case found.Owner != known.Owner:
		return 0, errLostTo(found.Owner)
	}
	return known.Cut.State.Checkpoint.Position.Point, nil
}

// Collect returns once the hot tier is within its quota, and next to no garbage is left.
func (m *Mount) Collect(ctx context.Context) error {
	m.mu.Update(func() { m.untidy = nil })
	err := m.ask(ctx, &m.collects, &m.collected, func() error { return m.untidy })
	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil && m.leased {
		return ErrLeased
	}
	return err
}

func (m *Mount) ask(ctx context.Context, asked, answered *int, failure func() error) error {
	ctx, done := monitor.Either(ctx, m.ctx)
	defer done()
	m.mu.Lock()
	defer m.mu.Unlock()
	*asked++
	m.mu.Notify()
	ticket := *asked
	err := m.mu.Await(ctx, func() bool { return *answered >= ticket || failure() != nil })
	if *answered >= ticket {
		return nil
	}
	if why := cmp.Or(m.problem, m.store.Trouble()); err != nil && why != nil && !errors.Is(err, why) {
		return fmt.Errorf("%w: %s", err, why.Error())
	}
	return cmp.Or(err, failure())
}
