package site

import (
	"context"
	"errors"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/internal/store"
)

// NewSnapshot names a writable snapshot, and the volume that it begins as.
type NewSnapshot struct {
	Name   string `json:"name"`
	Origin string `json:"origin"`
}

// CreateSnapshots opens volumes of a group at one point, the newest if at is "". They can
// be written to, and last until they are removed or the group is closed.
func (s *Site) CreateSnapshots(ctx context.Context, name, at string, wanted []NewSnapshot) (created []report.Volume, err error) {
	err = s.snapshotCommand(ctx, name, wanted, func(g *group) error {
		if err := g.settle(ctx); err != nil {
			return err
		}
		c, err := reading{g.Store, func() {}}.copy(at)
		if err != nil {
			return err
		}
		defer c.Close()
		names, volumes := make([]string, len(wanted)), make([]block.Volume, len(wanted))
		for i, w := range wanted {
			names[i] = w.Name
			if volumes[i], err = c.Volume(w.Origin); err != nil {
				return err
			}
			if err := block.CheckName(w.Name); err != nil {
				return err
			}
		}
		if err := g.AddDrills(c.Snapshot, names, volumes); err != nil {
			return err
		}
		for _, name := range names {
			created = append(created, describeDrill(g.Drill(name)))
		}
		return nil
	})
	return created, err
}

func describeDrill(d *store.Drill) report.Volume {
	at := d.Point.Position
	return report.Volume{Name: d.Name, SizeBytes: d.Size(), Snapshot: &report.Snapshot{Origin: d.Origin.Name, Moment: report.MomentOf(at.Point, at.Stamp)}}
}

// ErrNoSuchVolume is the cause of an error about a name that an open group does not know.
var ErrNoSuchVolume = errors.New("no volume")

// Snapshot returns a writable snapshot. It returns nil for any other name that may be a volume's.
func (s *Site) Snapshot(ctx context.Context, name Name) (*store.Drill, error) {
	if d := s.guests.find(name); d != nil {
		return d, nil
	}
	m, err := s.find(name.Group)
	if err != nil {
		return nil, err
	}
	g, err := m.get(ctx)
	if err != nil {
		return nil, err
	}
	if d := g.Drill(name.Volume); d != nil {
		return d, nil
	}
	_, err = findVolume(g.Head().Layout, name)
	return nil, err
}

func (s *Site) removeSnapshot(ctx context.Context, name Name) (found bool, err error) {
	if s.guests.remove(func(other Name) bool { return other == name }) {
		return true, nil
	}
	err = s.command(ctx, name.Group, func(_ *member, g *group) error {
		d := g.Drill(name.Volume)
		if found = d != nil; !found {
			return nil
		}
		return g.RemoveDrill(d)
	})
	return found, err
}
