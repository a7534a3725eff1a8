package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// drainLimit bounds the time for which a planned change of role holds writers up.
const drainLimit = 20 * time.Second

// Demote makes this site a mirror. With force, writes that may exist only here are
// kept as a diverged point, and it reports whether there were any.
func (s *Site) Demote(ctx context.Context, name string, force bool) (kept bool, err error) {
	demote := func(m *member, g *group) error {
		switch successor := g.Config().Successor; {
		case g.primary != nil && !force:
			return s.stepDown(ctx, m, g, wire.StepDown, g.streamingMirrors())
		case g.primary != nil:
			kept = true
		case g.Config().Role == store.Mirror:
			kept = force && g.Head().Position.Point > 0
		case !successor.Includes(g.Head().Position):
			if kept = true; !force {
				return fmt.Errorf("this site has writes after point %d that the new primary lacks; demote --force keeps them for restore --at diverged",
					timeline.Common(*successor, g.Head().Position))
			}
		}
		return g.quiesce(func() error { return m.becomeMirror(g, kept) })
	}
	if err = s.takingCommand(ctx, name, forced(force), demote); errors.Is(err, store.ErrClosed) { // it was being fenced
		err = s.takingCommand(ctx, name, forced(force), demote)
	}
	if err != nil {
		return false, err
	}
	if m, err := s.find(name); err == nil {
		_, _ = m.get(ctx) // status tells if it fails
	}
	return kept, nil
}

func (m *member) becomeMirror(g *group, keep bool) error {
	if keep {
		if err := g.KeepDiverged(); err != nil {
			return err
		}
	}
	m.log.Info("demoted", "point", g.Head().Position.Point)
	return g.Configure(func(c *store.Config) {
		if c.Role != store.Mirror {
			c.Role, c.Mirrors, c.Successor = store.Mirror, nil, nil
		}
	})
}

func (g *group) streamingMirrors() (addresses []string) {
	for _, mirror := range g.primary.Feeds().Report() {
		if mirror.State == report.Streaming && !mirror.MemoryOnly {
			addresses = append(addresses, mirror.Address)
		}
	}
	return addresses
}

// Switchover swaps roles with a mirror, and loses nothing.
func (s *Site) Switchover(ctx context.Context, name, to string) error {
	g, err := s.primary(ctx, name)
	if err == nil { // a catch-up may take long, and must not hold up other commands
		_, err = s.awaitHeir(ctx, g, to)
	}
	if err != nil {
		return err
	}
	return s.command(ctx, name, func(m *member, g *group) error {
		if err := g.requirePrimary(); err != nil {
			return err
		}
		heir, err := s.awaitHeir(ctx, g, to)
		if err != nil {
			return err
		}
		return s.stepDown(ctx, m, g, wire.HandOver, []string{heir})
	})
}

func (s *Site) awaitHeir(ctx context.Context, g *group, to string) (string, error) {
	heir, err := findMirror(g.Config().Mirrors, to)
	if err != nil {
		return "", err
	}
	if s.links.Listen == "" {
		return "", errors.New("this site could not be a mirror afterwards; restart its daemon with --listen")
	}
	return heir, g.primary.Feeds().AwaitStreaming(ctx, heir)
}

// stepDown gives up the primary's role once the heirs have every write, and only
// then tells them. A crash in between leaves two mirrors, never two primaries.
func (s *Site) stepDown(ctx context.Context, m *member, g *group, intent wire.Intent, heirs []string) error {
	if len(heirs) == 0 {
		return errors.New("no mirror is streaming, so the newest writes may exist only here; demote --force keeps them for restore --at diverged")
	}
	drain := func() error {
		ctx, cancel := context.WithTimeoutCause(ctx, drainLimit, fmt.Errorf("nothing has changed, as the last writes took over %v", drainLimit))
		defer cancel()
		_, err := g.primary.Wait(ctx, heirs...)
		return cmp.Or(g.requireUndamaged(), err)
	}
	if err := drain(); err != nil { // most of the backlog goes while writers carry on
		return err
	}
	if err := s.requireAlive(ctx, g, heirs); err != nil {
		return err
	}
	defer g.Freeze()()
	if err := drain(); err != nil {
		return err
	}
	// The others are spared a comparison if they have the last point too.
	brief, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, _ = g.primary.Wait(brief, append(g.streamingMirrors(), heirs...)...)

	config := g.Config()
	hello := wire.Hello{Intent: intent, Group: g.Identity(), Position: g.Head().Position}
	hello.Settings = config.Settings
	if err := m.becomeMirror(g, false); err != nil {
		return err
	}
	var failures error
	for _, heir := range heirs {
		hello.Address, hello.Mirrors = heir, slices.DeleteFunc(slices.Clone(config.Mirrors), func(other string) bool { return other == heir })
		if err := s.links.Tell(s.ctx, hello); err != nil {
			failures = errors.Join(failures, fmt.Errorf(
				"this site is a mirror now, and %s has every write, but did not answer: %w; unless status there says primary, run promote --force there, or here if that site is lost", heir, err))
		}
	}
	return failures
}

// requireUndamaged covers all mirrors, as the next primary would not know of the damage.
func (g *group) requireUndamaged() error {
	for _, mirror := range g.primary.Feeds().Report() {
		if mirror.Damage != "" {
			return fmt.Errorf("nothing has changed, as the mirror at %s is known to differ; run verify --repair first, or remove it", mirror.Address)
		}
	}
	return nil
}

// requireAlive asks each heir, as one that lacks nothing may have died unnoticed.
func (s *Site) requireAlive(ctx context.Context, g *group, heirs []string) error {
	ctx, cancel := context.WithTimeout(ctx, drainLimit)
	defer cancel()
	for _, heir := range heirs {
		hello := wire.Hello{Intent: wire.Probe, Group: g.Identity(), Address: heir, Briefing: wire.BriefingFor(heir, g.Config())}
		if err := s.links.Tell(ctx, hello); err != nil {
			return fmt.Errorf("nothing has changed, as the mirror at %s does not answer: %w", heir, err)
		}
	}
	return nil
}
