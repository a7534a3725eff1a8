package site

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"rmirror/backupd"
	"rmirror/internal/address"
	"rmirror/internal/store"
	"rmirror/internal/wire"
)

// receive serves a primary that has connected.
func (s *Site) receive(link backupd.Link) error {
	hello := link.Hello
	switch {
	case hello.Site == s.links.ID:
		return wire.Refuse(wire.Misplaced, "that address is this site itself; remove it with vgchange --remove-mirror")
	case hello.Intent == wire.Probe:
		return s.answerProbe(link)
	case hello.Intent == wire.Collect:
		return s.testify(link)
	case hello.Intent == wire.Feed && s.memoryOnly:
		return s.stages.Receive(link)
	}
	m, err := s.find(hello.Group.Name)
	if hello.Intent == wire.Feed {
		config := store.Config{Role: store.Mirror, Settings: hello.Settings}
		if err = s.claimFor(hello, config); err == nil {
			m, _, err = s.create(hello.Group, "", config)
		}
	}
	if err != nil {
		return err
	}
	g, err := m.get(s.ctx)
	if err != nil {
		return err
	}
	if g.Identity() != hello.Group {
		return fmt.Errorf("it has an unrelated group named %s; use another name, or run vgremove there", m.name)
	}
	switch {
	case g.primary != nil, g.Config().Role != store.Mirror:
		return s.meetRival(m, hello)
	case hello.Intent == wire.Feed:
		return g.replica.Receive(link)
	case hello.Intent == wire.StepDown, hello.Intent == wire.HandOver:
		return s.succeed(m, link)
	}
	return fmt.Errorf("it does not know the request %.40q; upgrade it", hello.Intent)
}

// open returns the group with an identity, or nil if this site does not have it.
func (s *Site) open(identity store.Identity) (*group, error) {
	m, _ := s.find(identity.Name)
	if m == nil {
		return nil, nil
	}
	g, err := m.get(s.ctx)
	if err != nil || g.Identity() != identity {
		return nil, err
	}
	return g, nil
}

func (s *Site) answerProbe(link backupd.Link) error {
	g, err := s.open(link.Hello.Group)
	if g != nil {
		err = backupd.Misplaced(link.Hello.Briefing, g.Config())
	} else if s.memoryOnly && link.Hello.Relayed() {
		err = backupd.ErrRelayToMemory
	}
	if err != nil {
		return err
	}
	return link.Welcome(wire.Welcome{MemoryOnly: s.memoryOnly})
}

// testify tells a site that collects where this one stands, and sends it what it lacks.
func (s *Site) testify(link backupd.Link) error {
	g, err := s.open(link.Hello.Group)
	if err != nil {
		return err
	}
	own := wire.Welcome{MemoryOnly: s.memoryOnly}
	if g != nil {
		own.Position, own.Testimony = g.Head().Position, wire.TestimonyOf(g.Config())
	}
	return s.stages.Testify(link, own)
}

// meetRival answers a primary on a site that is, or was, the primary itself.
func (s *Site) meetRival(m *member, hello wire.Hello) error {
	g, err := m.get(s.ctx)
	if err != nil {
		return err
	}
	switch config := g.Config(); {
	case hello.Term() > config.Term && g.primary != nil:
		err = g.primary.Fence(hello.Term(), hello.Position)
	case config.Role == store.Fenced && hello.Term() >= config.Term && hello.Position.Lineage.Current() != config.Successor.Lineage.Current():
		// The news may have come from a mirror, which knew less than the new primary does.
		err = g.Configure(func(c *store.Config) { c.Term, c.Successor = hello.Term(), &hello.Position })
	}
	if err != nil {
		return err
	}
	// A mirror that has only just been demoted is tried again.
	return cmp.Or(backupd.Judge(hello, g.Store), store.ErrClosed)
}

// succeed takes note that the primary has stepped down, and takes over if it asks for that.
func (s *Site) succeed(m *member, link backupd.Link) error {
	hello := link.Hello
	mirrors := hello.Mirrors
	if old, err := address.SeenFrom(hello.Listen, link.From); err == nil {
		mirrors = append([]string{old}, mirrors...)
	}
	mirrors, err := changeMirrors(nil, mirrors, nil)
	if err != nil {
		return err
	}
	err = s.command(s.ctx, m.name, func(_ *member, g *group) error {
		if err := backupd.Judge(hello, g.Store); err != nil {
			return err
		}
		return g.replica.Alone(func() error {
			if at := g.Head().Position; at.CatchingUp() || !at.SamePoint(hello.Position) {
				return fmt.Errorf("it is at point %d, not %d", at.Point, hello.Position.Point)
			}
			return g.Configure(func(c *store.Config) { c.Vacancy = &store.Vacancy{Mirrors: mirrors} })
		})
	})
	if err == nil && hello.Intent == wire.HandOver {
		err = s.takeOver(m.name, mirrors)
	}
	if err != nil {
		return err
	}
	return link.Welcome(wire.Welcome{})
}

// takeOver promotes this site, and gives the old primary a moment to stream from it.
func (s *Site) takeOver(name string, mirrors []string) error {
	if _, err := s.Promote(s.ctx, name, Promotion{handedOver: true}); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(s.ctx, 5*time.Second)
	defer cancel()
	if g, err := s.primary(ctx, name); err == nil && len(mirrors) > 0 {
		_, _ = g.primary.Wait(ctx, mirrors[0]) // status tells if it cannot
	}
	return nil
}
