package site

import (
	"context"

	"rmirror/internal/point"
	"rmirror/internal/timeline"
)

// Mark names the present point of a group whose primary this site is.
func (s *Site) Mark(ctx context.Context, name, mark string) (at timeline.Position, err error) {
	if err := point.CheckMark(mark); err != nil {
		return at, err
	}
	err = s.command(ctx, name, func(_ *member, g *group) (err error) {
		if err = g.requirePrimary(); err == nil {
			at, err = g.Mark(mark)
		}
		return err
	})
	return at, err
}
