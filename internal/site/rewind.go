package site

import (
	"context"
	"fmt"
	"time"

	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/timeline"
)

// Rewound describes a promotion at an earlier point.
type Rewound struct {
	// To is the point that was chosen, and From the mirror's newest before that.
	To   report.Moment `json:"to"`
	From report.Moment `json:"from"`
	// Point is the new point that is as To was.
	Point timeline.Point `json:"point"`
}

// PromoteAt rolls a mirror back to a point, and makes it the primary. If it is cut short,
// the site is a mirror at its old point or at the new one, and it can be run again.
func (s *Site) PromoteAt(ctx context.Context, name string, force bool, at string) (r Rewound, err error) {
	spec, err := point.Parse(at, time.Now())
	if err != nil {
		return r, err
	}
	err = s.command(ctx, name, func(m *member, g *group) error {
		if g.primary != nil {
			return fmt.Errorf("this site is the primary of %s already; to roll it back, run promote --at on a mirror, or demote --force here first", name)
		}
		if err := g.mayRewind(force, spec); err != nil { // before the link is cut
			return err
		}
		return g.replica.Alone(func() error {
			if err := g.mayPromote(force); err != nil {
				return err
			}
			from := g.Head().Position
			to, err := g.Rewind(spec)
			if r.From, r.To = report.MomentOf(from.Point, from.Stamp), report.MomentOf(to.Point, to.Stamp); err == nil {
				m.log.Info("rolled back", "from", from.Point, "to", to.Point)
			}
			return err
		})
	})
	if err != nil {
		return r, err
	}
	promoted, err := s.Promote(ctx, name, force)
	if r.Point = promoted.Point; err != nil {
		return r, fmt.Errorf("%s is rolled back to point %d, but not promoted: %w", name, r.To.Point, err)
	}
	return r, nil
}

func (g *group) mayRewind(force bool, spec point.Spec) error {
	if err := g.mayPromote(force); err != nil {
		return err
	}
	snapshot, err := g.OpenPoint(spec)
	if err == nil {
		snapshot.Close()
	}
	return err
}
