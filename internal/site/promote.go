package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"rmirror/internal/feed"
	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// Promotion says how to promote a site.
type Promotion struct {
	// Force goes ahead although the primary has not stepped down, and AcceptLoss although
	// a peer has flushed writes that cannot be collected.
	Force      bool `json:"force,omitempty"`
	AcceptLoss bool `json:"accept_loss,omitempty"`
	// At, unless "", is the point to roll the group back to.
	At string `json:"at,omitempty"`

	// handedOver says that the primary has only just stepped down, for this site alone.
	handedOver bool
}

// Promoted says where a new primary has begun.
type Promoted struct {
	timeline.Position
	// Collected is how many batches came from peers, and Unasked lists the peers that did not answer.
	Collected int      `json:"collected,omitempty"`
	Unasked   []string `json:"unasked,omitempty"`
	// Ahead lists the peers that have newer writes, which the group goes on without.
	Ahead []Ahead `json:"ahead,omitempty"`
	// Removed says that the site was no longer a mirror of the group, whose others it leaves alone.
	Removed bool     `json:"removed,omitempty"`
	Rewound *Rewound `json:"rewound,omitempty"`
}

// Ahead is a peer that knows of a newer point than the promoted site.
type Ahead struct {
	Address string         `json:"address"`
	Point   timeline.Point `json:"point"`
}

// Rewound has the point that a promotion has gone back to, and the newest before that.
type Rewound struct {
	To   report.Moment `json:"rolled_back_to"`
	From report.Moment `json:"previous"`
	// Diverged says that From is kept as a diverged point, as the history may have no room for it.
	Diverged bool `json:"previous_diverged,omitempty"`
}

// Promote makes this site the primary. The group's other mirrors become its own. If it
// is cut short, the site is a mirror at a point, and it can be run again.
func (s *Site) Promote(ctx context.Context, name string, how Promotion) (result Promoted, err error) {
	p := promotion{Promotion: how, site: s}
	if how.At != "" {
		if p.spec, err = point.Parse(how.At, time.Now()); err != nil {
			return result, err
		}
	}
	check := func(g *group) error {
		p.group = g
		return p.check()
	}
	err = s.takingCommand(ctx, name, check, func(m *member, g *group) error {
		if err := check(g); err != nil { // before the link is cut
			return err
		}
		if err := g.replica.Alone(func() error { return p.run(ctx) }); err != nil {
			return err
		}
		s.stages.Forget(name)
		m.log.Info("promoted", "point", p.result.Point)
		_, err := m.get(ctx)
		return err
	})
	return p.result, err
}

// promotion is one call of Promote.
type promotion struct {
	Promotion
	site  *Site
	group *group
	spec  point.Spec

	// term is the highest that any peer has heard of.
	term   timeline.Term
	result Promoted
}

func (p *promotion) check() error {
	switch g := p.group; {
	case g.primary != nil && p.At != "":
		return fmt.Errorf("this site is the primary of %s already; to roll it back, run promote --at on a mirror, or demote --force here first", g.Identity().Name)
	case g.primary != nil:
		return fmt.Errorf("this site is the primary of %s already", g.Identity().Name)
	case g.Head().Position.Point == 0:
		return store.ErrNoPoint
	case !p.Force && g.Config().Vacancy == nil:
		return errors.New("its primary has not stepped down; run switchover there, or promote --force here if that site is lost")
	case p.At == "":
		return nil
	}
	snapshot, err := p.group.OpenPoint(p.spec)
	if err == nil {
		snapshot.Close()
	}
	return err
}

func (p *promotion) run(ctx context.Context) error {
	g := p.group
	if err := p.check(); err != nil {
		return err
	}
	if err := g.RollBack(); err != nil {
		return err
	}
	config := g.Config()
	mirrors := config.Others()
	if config.Vacancy != nil {
		mirrors = slices.Clone(config.Vacancy.Mirrors)
	}
	if !p.handedOver {
		if err := p.collect(ctx, mirrors); err != nil {
			return err
		}
	}
	if p.result.Removed {
		mirrors = nil
	}
	for _, mirror := range config.Mirrors {
		if !slices.Contains(mirrors, mirror) {
			mirrors = append(mirrors, mirror)
		}
	}
	if err := p.rewind(); err != nil {
		return err
	}
	at := g.Head().Position
	p.result.Position = at
	return g.Configure(func(c *store.Config) {
		c.Role, c.Term, c.First = store.Primary, max(c.Term, p.term, at.Term())+1, at.Point+1
		c.Mirrors, c.Vacancy, c.Successor = mirrors[:min(len(mirrors), settings.MaxMirrors)], nil, nil
	})
}

func (p *promotion) rewind() error {
	if p.At == "" {
		return nil
	}
	from := p.group.Head().Position
	to, err := p.group.Rewind(p.spec)
	p.result.Rewound = &Rewound{To: report.MomentOf(to.Point, to.Stamp), From: report.MomentOf(from.Point, from.Stamp)}
	p.result.Rewound.Diverged = slices.ContainsFunc(p.group.Diverged(), from.SamePoint)
	return err
}

// collect takes newer writes from the peers' memory.
func (p *promotion) collect(ctx context.Context, peers []string) error {
	g := p.group
	config, before := g.Config(), g.Head().Position
	witnesses, err := p.site.links.Collect(ctx, g.Store, peers, 0)
	if err != nil {
		return err
	}
	at := g.Head().Position
	p.result.Collected, p.result.Removed = int(at.Point-before.Point), wasRemoved(config, before, witnesses)
	for _, w := range witnesses {
		if p.term = max(p.term, w.Term); w.Err != nil {
			p.result.Unasked = append(p.result.Unasked, w.Address)
		}
		if w.Term > config.Term && !p.Force {
			return fmt.Errorf("%s knows of a site that was promoted after the primary stepped down; use that one, or promote --force here if it is lost", w.Address)
		}
		// This site may have missed a change of --ack.
		asynchronous := config.Settings.Ack == settings.AckLocal && cmp.Or(w.Ack, settings.AckLocal) == settings.AckLocal
		if !w.Position.Newer(at) {
			continue
		}
		if asynchronous || p.AcceptLoss || p.At != "" {
			p.result.Ahead = append(p.result.Ahead, Ahead{w.Address, w.Position.Point})
			continue
		}
		instead := "promote that site instead"
		if w.MemoryOnly {
			instead = "promote a mirror that is less far behind"
		}
		return fmt.Errorf("this site has point %d, and %s knows of point %d, so flushed writes may be missing here; %s, or give them up with --accept-loss",
			at.Point, w.Address, w.Position.Point, instead)
	}
	return nil
}

// wasRemoved reports whether a mirror's feeder has gone on without it: no witness knows
// of it, although one that is further on would have to.
func wasRemoved(config store.Config, at timeline.Position, witnesses []feed.Witness) bool {
	knows := func(w feed.Witness) bool { return slices.Contains(w.Members, config.Address) }
	should := func(w feed.Witness) bool {
		return w.Members != nil && w.Position.Newer(at) && (w.Address == config.Upstream || len(config.Path) == 0 && !w.Relayed)
	}
	return config.Address != "" && !slices.ContainsFunc(witnesses, knows) && slices.ContainsFunc(witnesses, should)
}
