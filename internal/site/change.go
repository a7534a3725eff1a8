package site

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"rmirror/internal/address"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// Change says how to change a group.
type Change struct {
	AddMirrors, RemoveMirrors []string
	// Tune, unless nil, changes the settings.
	Tune         func(*settings.Settings) error
	DropDiverged bool
	// AcceptLoss lets a primary serve without the stage that it cannot fetch.
	AcceptLoss bool
}

// ChangeGroup changes a group while it is in use.
func (s *Site) ChangeGroup(ctx context.Context, name string, change Change) error {
	if change.AcceptLoss {
		m, err := s.find(name)
		if err == nil {
			err = m.acceptLoss(ctx)
		}
		if err != nil {
			return err
		}
	}
	return s.command(ctx, name, func(m *member, g *group) error {
		if change.DropDiverged {
			if err := g.DropDiverged(); err != nil {
				return err
			}
		}
		switch {
		case change.Tune == nil && len(change.AddMirrors)+len(change.RemoveMirrors) == 0:
			return nil
		case change.Tune == nil && g.Config().Role == store.Mirror:
			return s.changeRelay(ctx, m, g, change)
		}
		return s.changePrimary(ctx, g, change)
	})
}

func (s *Site) changePrimary(ctx context.Context, g *group, change Change) (err error) {
	if err := g.requirePrimary(); err != nil {
		return err
	}
	old, next := g.Config(), g.Config()
	next.Mirrors, err = changeMirrors(old.Mirrors, change.AddMirrors, change.RemoveMirrors)
	if err == nil && change.Tune != nil {
		err = change.Tune(&next.Settings)
	}
	if err = errors.Join(err, next.Settings.Check()); err != nil {
		return err
	}
	// A group that a promotion has left short of peers can be changed in every other way.
	if next.Settings.Ack != old.Settings.Ack || next.Settings.Quorum != old.Settings.Quorum || len(change.RemoveMirrors) > 0 {
		var memoryOnly []string
		for _, mirror := range g.primary.Feeds().Report() {
			if mirror.MemoryOnly {
				memoryOnly = append(memoryOnly, mirror.Address)
			}
		}
		if err := s.checkQuorum(ctx, g.Identity(), next, memoryOnly); err != nil {
			return err
		}
	}
	err = g.Configure(func(c *store.Config) {
		joining := slices.DeleteFunc(slices.Clone(next.Mirrors), func(mirror string) bool {
			return slices.Contains(c.Mirrors, mirror) && !slices.Contains(c.Joining, mirror)
		})
		c.Settings, c.Mirrors, c.Joining = next.Settings, next.Mirrors, joining
	})
	if err == nil {
		g.primary.Reconfigure()
	}
	return err
}

// checkQuorum refuses a configuration whose flushes could never have their quorum. A
// peer that cannot be asked is taken to have a disk, unless it is known to have none.
func (s *Site) checkQuorum(ctx context.Context, group store.Identity, config store.Config, memoryOnly []string) error {
	count := 0
	if config.Settings.Ack == settings.AckDisk {
		for _, p := range s.probe(ctx, group, config, config.Mirrors) {
			if p.MemoryOnly || p.err != nil && slices.Contains(memoryOnly, p.address) {
				count++
			}
		}
	}
	return config.Settings.CheckPeers(len(config.Mirrors), count)
}

type probed struct {
	address string
	wire.Welcome
	err error
}

// probe asks mirrors, all at once, what they would make of a configuration.
func (s *Site) probe(ctx context.Context, group store.Identity, config store.Config, mirrors []string) []probed {
	results := make([]probed, len(mirrors))
	var asked sync.WaitGroup
	for i, mirror := range mirrors {
		asked.Go(func() {
			welcome, err := s.links.Probe(ctx, wire.Hello{Group: group, Address: mirror, Briefing: wire.BriefingFor(mirror, config)})
			results[i] = probed{mirror, welcome, err}
		})
	}
	asked.Wait()
	return results
}

// changeRelay changes the mirrors to which a mirror relays.
func (s *Site) changeRelay(ctx context.Context, m *member, g *group, change Change) (err error) {
	old, next := g.Config(), g.Config()
	if next.Mirrors, err = changeMirrors(old.Mirrors, change.AddMirrors, change.RemoveMirrors); err != nil {
		return err
	}
	if len(next.Mirrors) == 0 {
		next.Relay = 0
	} else if next.Relay == 0 {
		next.Relay = timeline.NewID()
	}
	added := slices.DeleteFunc(slices.Clone(next.Mirrors), func(mirror string) bool { return slices.Contains(old.Mirrors, mirror) })
	for _, p := range s.probe(ctx, g.Identity(), next, added) {
		if refusal, refused := errors.AsType[*wire.Refusal](p.err); refused && refusal.Cause == wire.Misplaced {
			return fmt.Errorf("this site cannot relay to %s: %w", p.address, refusal)
		}
	}
	feeder, _ := g.replica.Primary()
	configure := func() error {
		return g.Configure(func(c *store.Config) { c.Mirrors, c.Relay = next.Mirrors, next.Relay })
	}
	if next.Relay == old.Relay {
		err = configure()
	} else if err = g.replica.Alone(configure); err == nil {
		g, err = m.get(ctx) // the group is opened again
	}
	if err != nil || g.relay == nil {
		return err
	}
	if g.relay.Follow(); feeder != "" { // so that a wait on the primary covers the new mirrors
		g.replica.AwaitTreeTold(3 * time.Second)
	}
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
	if len(mirrors) > settings.MaxMirrors {
		return nil, fmt.Errorf("a group has at most %d mirrors", settings.MaxMirrors)
	}
	return mirrors, nil
}

func findMirror(mirrors []string, text string) (string, error) {
	mirror, err := address.Peer(text)
	if err == nil && !slices.Contains(mirrors, mirror) {
		err = fmt.Errorf("%s is no mirror of this site; status lists them, and one marked -> belongs to the relay above it", mirror)
	}
	return mirror, err
}
