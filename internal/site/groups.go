package site

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// CreateGroup creates a group with this site as its primary, under parent unless that is "".
func (s *Site) CreateGroup(ctx context.Context, name, parent string, mirrors []string, tuning settings.Settings) error {
	mirrors, err := changeMirrors(nil, mirrors, nil)
	if err = errors.Join(block.CheckName(name), tuning.Check(), err); err != nil {
		return err
	}
	config := store.Config{Role: store.Primary, Term: 1, First: 1, Settings: tuning, Mirrors: mirrors}
	identity := store.Identity{Name: name, ID: timeline.NewID()}
	if err := s.checkQuorum(ctx, identity, config, nil); err != nil {
		return err
	}
	m, created, err := s.create(identity, parent, config)
	if err != nil {
		return err
	}
	if !created {
		return fmt.Errorf("a group named %s exists already", name)
	}
	_, err = m.get(ctx)
	return err
}

// create creates a group, unless there is one of that name.
func (s *Site) create(identity store.Identity, parent string, config store.Config) (m *member, created bool, err error) {
	if m, err := s.find(identity.Name); err == nil || s.memoryOnly {
		return m, false, err
	}
	return s.add(identity.Name, parent, func(dir string) error {
		return store.Create(s.folders.fs, dir, identity, config, s.stores.Limits)
	})
}

// add starts the group that fill makes of a new folder, unless there is one of that name.
func (s *Site) add(name, parent string, fill func(dir string) error) (m *member, created bool, err error) {
	s.changing.Take()
	defer s.changing.Done()
	if m, err := s.find(name); err == nil {
		return m, false, nil
	}
	if err := context.Cause(s.ctx); err != nil {
		return nil, false, err
	}
	if len(s.all()) >= MaxGroups {
		return nil, false, fmt.Errorf("a site holds at most %d groups", MaxGroups)
	}
	if err := s.folders.create(name, parent, fill); err != nil {
		return nil, false, err
	}
	return s.start(name), true, nil
}

// RemoveGroup deletes a group on this site alone. Unless it is forced, it leaves
// adopted storage at the group's newest point, or refuses.
func (s *Site) RemoveGroup(ctx context.Context, name string, force bool) error {
	if err := s.claimToRemove(ctx, name, force); err != nil {
		return err
	}
	s.changing.Take()
	defer s.changing.Done()
	if s.memoryOnly && s.stages.Forget(name) {
		return nil
	}
	m, err := s.find(name)
	if err != nil {
		return err
	}
	if err := m.commands.Await(ctx); err != nil {
		return err
	}
	defer m.commands.Done()
	if err := m.releaseAdopted(ctx); err != nil && !force {
		return err
	}
	m.stop(errNoGroup(name))
	m.stopped.Wait()
	m.folder.Take() // a restore may be reading it
	defer m.folder.Done()

	s.stages.Forget(name)
	err = s.removeFolder(ctx, name, force)
	s.mu.Lock()
	delete(s.members, name)
	s.mu.Unlock()
	if _, missing := s.folders.fs.List(s.folders.entry(name)); missing == nil {
		s.start(name)
	}
	return err
}

// releaseAdopted empties the journal into adopted storage. On success the group has ended.
func (m *member) releaseAdopted(ctx context.Context) error {
	dir, err := m.site.folders.locate(m.name)
	var adopted []string
	if err == nil {
		_, adopted, err = store.Peek(m.site.folders.fs, dir)
	}
	if err != nil {
		return fmt.Errorf("it may hold the last writes to adopted storage: %w; mend that, or give them up with vgremove --force", err)
	}
	if len(adopted) == 0 {
		return nil
	}
	g, err := m.get(ctx)
	if err == nil {
		err = g.quiesce(func() error {
			if g.Head().Position.Point > 0 {
				if err := g.RollBack(); err != nil {
					return err
				}
			}
			if err := g.Checkpoint(); err != nil {
				return err
			}
			m.stop(errNoGroup(m.name))
			_ = g.Fail(store.ErrClosed)
			return nil
		})
	}
	if err != nil {
		return fmt.Errorf("%s may lack the last writes: %w; mend that, or give them up with vgremove --force", strings.Join(adopted, ", "), err)
	}
	return nil
}

// command runs something that changes a group, while nothing else does. One that is
// interrupted while it waits for its turn never runs.
func (s *Site) command(ctx context.Context, name string, run func(*member, *group) error) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	if err := m.commands.Await(ctx); err != nil {
		return err
	}
	defer m.commands.Done()
	g, err := m.get(ctx)
	if err != nil {
		return err
	}
	return run(m, g)
}

// primary returns a group whose primary this site is.
func (s *Site) primary(ctx context.Context, name string) (*group, error) {
	m, err := s.find(name)
	if err != nil {
		return nil, err
	}
	g, err := m.get(ctx)
	if err != nil {
		return nil, err
	}
	return g, g.requirePrimary()
}

// ErrFenced is the cause of a refusal by a site that has been superseded as the primary.
var ErrFenced = errors.New("fenced on this site")

func (g *group) requirePrimary() error {
	switch name := g.Identity().Name; {
	case g.primary != nil:
		return nil
	case g.Config().Role == store.Fenced:
		return fmt.Errorf("%s is %w, as another has been promoted; use that one, and run demote here", name, ErrFenced)
	default:
		return fmt.Errorf("this site is a mirror of %s; use its primary, or run promote here", name)
	}
}

// Wait returns once every mirror durably holds all that was written before the call.
func (s *Site) Wait(ctx context.Context, name string) (timeline.Point, error) {
	g, err := s.primary(ctx, name)
	if err != nil {
		return 0, err
	}
	return g.primary.Wait(ctx)
}

// Verify compares a group with the mirrors that this site feeds.
func (s *Site) Verify(ctx context.Context, name string, repair bool, progress func(report.Progress)) ([]report.Verification, error) {
	g, err := s.primary(ctx, name)
	if g != nil && g.relay != nil {
		return g.relay.Feeds().Verify(ctx, repair, progress)
	}
	if err == nil {
		_, err = g.primary.Settle(ctx)
	}
	if err != nil {
		return nil, err
	}
	return g.primary.Feeds().Verify(ctx, repair, progress)
}
