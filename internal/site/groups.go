package site

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"rmirror/internal/address"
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
	m, created, err := s.create(store.Identity{Name: name, ID: timeline.NewID()}, parent, config)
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
	if m, err := s.find(identity.Name); err == nil {
		return m, false, nil
	}
	s.changing.Take()
	defer s.changing.Done()
	if m, err := s.find(identity.Name); err == nil {
		return m, false, nil
	}
	if err := context.Cause(s.ctx); err != nil {
		return nil, false, err
	}
	if len(s.all()) >= MaxGroups {
		return nil, false, fmt.Errorf("a site holds at most %d groups", MaxGroups)
	}
	err = s.folders.create(identity.Name, parent, func(dir string) error {
		return store.Create(s.folders.fs, dir, identity, config, s.stores.Limits)
	})
	if err != nil {
		return nil, false, err
	}
	return s.start(identity.Name), true, nil
}

// RemoveGroup deletes a group on this site alone. Unless it is forced, it leaves
// adopted storage at the group's newest point, or refuses.
func (s *Site) RemoveGroup(ctx context.Context, name string, force bool) error {
	s.changing.Take()
	defer s.changing.Done()
	m, err := s.find(name)
	if err != nil {
		return err
	}
	m.commands.Take()
	defer m.commands.Done()
	if err := m.releaseAdopted(ctx); err != nil && !force {
		return err
	}
	m.stop(errNoGroup(name))
	m.stopped.Wait()
	m.folder.Take() // a restore may be reading it
	defer m.folder.Done()

	err = s.folders.remove(name)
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

// command runs something that changes a group, while nothing else does.
func (s *Site) command(ctx context.Context, name string, run func(*member, *group) error) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	m.commands.Take()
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

// Change says how to change a group.
type Change struct {
	AddMirrors, RemoveMirrors []string
	// Tune, unless nil, changes the settings.
	Tune         func(*settings.Settings) error
	DropDiverged bool
}

// ChangeGroup changes a group while it is in use.
func (s *Site) ChangeGroup(ctx context.Context, name string, change Change) error {
	return s.command(ctx, name, func(_ *member, g *group) error {
		if change.Tune != nil || len(change.AddMirrors)+len(change.RemoveMirrors) > 0 {
			if err := g.reconfigure(change); err != nil {
				return err
			}
		}
		if change.DropDiverged {
			return g.DropDiverged()
		}
		return nil
	})
}

func (g *group) reconfigure(change Change) error {
	if err := g.requirePrimary(); err != nil {
		return err
	}
	tuning := g.Config().Settings
	mirrors, err := changeMirrors(g.Config().Mirrors, change.AddMirrors, change.RemoveMirrors)
	if err == nil && change.Tune != nil {
		err = change.Tune(&tuning)
	}
	if err = errors.Join(err, tuning.Check()); err != nil {
		return err
	}
	if err := g.Configure(func(c *store.Config) { c.Settings, c.Mirrors = tuning, mirrors }); err != nil {
		return err
	}
	g.primary.Reconfigure()
	return nil
}

func changeMirrors(present, add, remove []string) ([]string, error) {
	mirrors := slices.Clone(present)
	for _, text := range remove {
		mirror, err := findMirror(present, text)
		if err != nil {
			return nil, err
		}
		mirrors = slices.DeleteFunc(mirrors, func(other string) bool { return other == mirror })
	}
	for _, text := range add {
		mirror, err := address.Peer(text)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(mirrors, mirror) {
			mirrors = append(mirrors, mirror)
		}
	}
	if len(mirrors) > MaxMirrors {
		return nil, fmt.Errorf("a group has at most %d mirrors", MaxMirrors)
	}
	return mirrors, nil
}

func findMirror(mirrors []string, text string) (string, error) {
	mirror, err := address.Peer(text)
	if err == nil && !slices.Contains(mirrors, mirror) {
		err = fmt.Errorf("%s is no mirror of the group; status lists them", mirror)
	}
	return mirror, err
}

// Wait returns once every mirror durably holds all that was written before the call.
func (s *Site) Wait(ctx context.Context, name string) (timeline.Point, error) {
	g, err := s.primary(ctx, name)
	if err != nil {
		return 0, err
	}
	return g.primary.Wait(ctx)
}

// Verify compares a group with its mirrors.
func (s *Site) Verify(ctx context.Context, name string, repair bool, progress func(report.Progress)) ([]report.Verification, error) {
	g, err := s.primary(ctx, name)
	if err != nil {
		return nil, err
	}
	return g.primary.Verify(ctx, repair, progress)
}
