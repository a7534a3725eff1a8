package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"rmirror/backupd"
	"rmirror/internal/backlog"
	"rmirror/internal/monitor"
	"rmirror/internal/relay"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/volume"
)

const firstReopen, longestReopen = 100 * time.Millisecond, 5 * time.Second

// member keeps one group open. A change of role and a failure of the disk both end
// the group's store, and it is then opened again, as after a crash.
type member struct {
	site    *Site
	name    string
	log     *slog.Logger
	stop    context.CancelCauseFunc
	stopped sync.WaitGroup

	commands monitor.Turn // for those that change the group
	folder   monitor.Turn // to open the group, or to read it while it is not open

	mu      monitor.Monitor
	open    *group
	problem error // why it is not open; nil while it is being opened afresh
	// acceptingLoss lets the next opening go on without a missing stage.
	acceptingLoss bool
}

// group is a group from one opening to the end of its store.
type group struct {
	*store.Store
	mount   *mount
	primary *volume.Group    // in the primary's role
	replica *backupd.Replica // in any other
	relay   *relay.Relay     // beside a replica that has mirrors
}

func (s *Site) start(name string) *member {
	m := &member{site: s, name: name, log: s.log.With("group", name), commands: monitor.NewTurn(), folder: monitor.NewTurn()}
	ctx, stop := context.WithCancelCause(s.ctx)
	m.stop = stop
	m.stopped.Go(func() { m.keepOpen(ctx) })
	s.mu.Lock()
	defer s.mu.Unlock()
	s.members[name] = m
	return m
}

func (m *member) keepOpen(ctx context.Context) {
	defer m.mu.Update(func() { m.problem = context.Cause(ctx) })
	logged := ""
	for pause := firstReopen; ctx.Err() == nil; {
		start := time.Now()
		err := m.runOnce(ctx)
		if errors.Is(err, store.ErrClosed) {
			continue
		}
		if time.Since(start) > longestReopen {
			pause, logged = firstReopen, ""
		}
		if err.Error() != logged {
			m.log.Error("the group has stopped, and is tried again", "error", err)
		}
		m.mu.Update(func() { m.problem, logged = err, err.Error() })
		m.mu.Lock()
		_ = m.mu.AwaitFor(ctx, pause, func() bool { return m.acceptingLoss }) // the loop sees the end
		m.mu.Unlock()
		pause = min(2*pause, longestReopen)
	}
}

func (m *member) runOnce(ctx context.Context) error {
	m.folder.Take()
	defer m.folder.Done()
	m.mu.Lock()
	acceptLoss := m.acceptingLoss
	m.mu.Unlock()
	g, err := m.mountAndOpen(ctx, acceptLoss)
	m.mu.Update(func() {
		if err == nil || acceptLoss { // a loss is accepted for one opening alone
			m.open, m.problem, m.acceptingLoss = g, nil, false
		}
	})
	if err != nil {
		return err
	}
	defer g.mount.close()

	defer m.mu.NotifyAtEnd(g.Context())()
	if m.mu.When(ctx, func() bool { return g.Err() != nil }) != nil {
		if g.primary != nil {
			g.primary.Retire()
		}
		_ = g.quiesce(g.Checkpoint) // replay makes up for a failure
		g.mount.publishLast()
	}
	_ = g.Fail(store.ErrClosed)
	m.mu.Update(func() { m.open = nil })
	if g.primary != nil {
		g.primary.Close()
	} else {
		g.replica.Close()
	}
	if g.relay != nil {
		g.relay.Close()
	}
	g.Close()
	return g.Err()
}

// quiesce runs a command while nothing is written to the group, and all that was is sealed.
func (g *group) quiesce(command func() error) error {
	if g.primary == nil {
		return g.replica.Alone(command)
	}
	defer g.Freeze()()
	if _, err := g.Seal(); err != nil {
		return err
	}
	return command()
}

func (m *member) openGroup(ctx context.Context, acceptLoss bool) (*group, error) {
	s := m.site
	dir, err := s.folders.locate(m.name)
	if err != nil {
		return nil, err
	}
	if err := backlog.CheckVersion(s.folders.fs, dir); err != nil {
		return nil, err
	}
	st, err := store.Open(s.stores, dir)
	if err != nil {
		return nil, err
	}
	g := &group{Store: st}
	switch {
	case st.Identity().Name != m.name:
		err = fmt.Errorf("the folder %s holds the group %s; give it that name", dir, st.Identity().Name)
	case st.Config().Role == store.Primary:
		g.primary, err = volume.Open(ctx, st, volume.Site{Links: s.links, Spools: s.spools, Coders: s.coders}, acceptLoss, m.log)
	default:
		err = m.startMirror(g)
	}
	if err != nil {
		st.Close()
		return nil, err
	}
	return g, nil
}

func (m *member) startMirror(g *group) (err error) {
	s := m.site
	o := backupd.Options{Threads: s.links.Threads, Seed: s.seeder(m.name), Stages: s.stages}
	if g.Config().Feeds() {
		g.relay, err = relay.Open(g.Store, s.links, s.spools, m.log)
		o.Relay = g.relay
	} else {
		_ = s.folders.fs.Remove(filepath.Join(g.Dir(), backlog.Folder)) // of no use, and harmless if it stays
		err = g.Start(func(store.State) error { return nil })
	}
	g.replica = backupd.NewReplica(g.Store, o)
	return err
}

// acceptLoss opens a group that is waiting for a missing stage, without that.
func (m *member) acceptLoss(ctx context.Context) error {
	_, err := m.get(ctx)
	if err == nil {
		return fmt.Errorf("%s is not waiting for any writes, so there is no loss to accept", m.name)
	}
	if !errors.Is(err, volume.ErrStageMissing) {
		return err
	}
	m.mu.Update(func() { m.acceptingLoss = m.open == nil })
	if err := m.mu.When(ctx, func() bool { return !m.acceptingLoss }); err != nil {
		return err
	}
	_, err = m.get(ctx)
	return err
}

// get returns the open group. It waits while that is being opened, but not while it is failing.
func (m *member) get(ctx context.Context) (*group, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	err := m.mu.Await(ctx, func() bool { return m.open != nil && m.open.Err() == nil || m.problem != nil })
	if err == nil {
		err = m.problem
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not available: %w", m.name, err)
	}
	return m.open, nil
}

var errOpening = errors.New("it is being opened")

func (m *member) report(ctx context.Context) report.Group {
	ctx, cancel := context.WithTimeoutCause(ctx, 3*time.Second, errOpening)
	defer cancel()
	r := report.Group{Name: m.name, Volumes: []report.Volume{}, Mirrors: []report.Mirror{}}
	g, err := m.get(ctx)
	if err != nil {
		r.Problem = errors.Unwrap(err).Error()
		if r.Path, err = m.site.folders.locate(m.name); err == nil {
			config, _, _ := store.Peek(m.site.folders.fs, r.Path) // zero if that is the problem
			r.Role, r.Settings = config.Role, config.Settings
		}
		return r
	}

	config, durable := g.Config(), g.Durable()
	r.Role, r.Settings, r.Path = config.Role, config.Settings, g.Dir()
	if r.Point, r.CatchingUp = durable.Position.Point, durable.Position.CatchingUp(); r.Point > 0 {
		r.PointTime = durable.Position.Stamp.Time()
	}
	for _, v := range durable.Layout.Volumes {
		r.Volumes = append(r.Volumes, report.Volume{Name: v.Name, SizeBytes: v.Size, Adopted: g.Adopted(v.ID)})
	}
	for _, diverged := range g.Diverged() {
		r.Diverged = append(r.Diverged, diverged.Point)
	}
	m.site.reportPast(g, &r)
	var problem error
	if g.primary != nil {
		g.primary.Report(&r)
	} else {
		r.Primary, problem = g.replica.Primary()
		r.HeldBytes = m.site.stages.HeldBytes(g.Identity())
	}
	if g.relay != nil {
		r.Mirrors = g.relay.Tree()
	}
	if problem = cmp.Or(g.Stalled(), problem); problem != nil {
		r.Problem = problem.Error()
	}
	return r
}
