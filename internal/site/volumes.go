package site

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"rmirror/internal/block"
	"rmirror/internal/store"
	"rmirror/volume"
)

// Name names a volume.
type Name struct {
	Group  string `json:"group"`
	Volume string `json:"volume"`
}

func (n Name) String() string { return n.Group + "/" + n.Volume }

// ParseName reads VG/LV.
func ParseName(text string) (Name, error) {
	group, volume, found := strings.Cut(text, "/")
	if !found {
		return Name{}, fmt.Errorf("%.80q names no volume; write VG/LV, such as db/data", text)
	}
	if err := block.CheckName(group); err != nil {
		return Name{}, err
	}
	return Name{group, volume}, block.CheckName(volume)
}

func findVolume(layout block.Layout, name Name) (block.Volume, error) {
	v, found := layout.ByName(name.Volume)
	if !found {
		return v, fmt.Errorf("%s has %w named %.80q; lvs lists them", name.Group, ErrNoSuchVolume, name.Volume)
	}
	return v, nil
}

// changeVolumes runs a change of layout on a primary.
func (s *Site) changeVolumes(ctx context.Context, name Name, change func(*group) error) error {
	return s.command(ctx, name.Group, func(_ *member, g *group) error {
		if err := g.requirePrimary(); err != nil {
			return err
		}
		if g.Drill(name.Volume) != nil {
			return fmt.Errorf("%s is a snapshot", name)
		}
		defer g.primary.Reconfigure()
		return change(g)
	})
}

// CreateVolume creates a thin volume.
func (s *Site) CreateVolume(ctx context.Context, name Name, size int64) error {
	return s.changeVolumes(ctx, name, func(g *group) error { return g.AddVolume(name.Volume, size) })
}

// AdoptVolume mirrors an existing file or device in place. The path is absolute.
func (s *Site) AdoptVolume(ctx context.Context, name Name, path string) error {
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		resolved = path // opening it says what is wrong
	}
	for _, m := range s.all() {
		if dir, err := s.folders.locate(m.name); err == nil && isWithin(resolved, dir) {
			return fmt.Errorf("%s belongs to the group %s, and cannot be adopted", path, m.name)
		}
	}
	return s.changeVolumes(ctx, name, func(g *group) error {
		if err := g.requireOwnDisk(); err != nil {
			return err
		}
		return g.AdoptVolume(name.Volume, path)
	})
}

func isWithin(path, dir string) bool {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	return strings.HasPrefix(path, dir+string(filepath.Separator))
}

// GrowVolume grows a volume to a size or, if relative, by it. It returns the new size.
func (s *Site) GrowVolume(ctx context.Context, name Name, size int64, relative bool) (int64, error) {
	err := s.changeVolumes(ctx, name, func(g *group) error {
		v, err := findVolume(g.Head().Layout, name)
		if err != nil {
			return err
		}
		if relative {
			size += v.Size
		}
		return g.GrowVolume(v.ID, size)
	})
	return size, err
}

// RemoveVolume removes a snapshot, or a volume here and on the mirrors.
func (s *Site) RemoveVolume(ctx context.Context, name Name) error {
	if removed, err := s.removeSnapshot(ctx, name); removed || err != nil {
		return err
	}
	return s.changeVolumes(ctx, name, func(g *group) error {
		v, err := findVolume(g.Head().Layout, name)
		if err != nil {
			return err
		}
		return g.RemoveVolume(v.ID)
	})
}

// Volume returns a volume of which this site is the primary.
func (s *Site) Volume(ctx context.Context, name Name) (*volume.Volume, error) {
	g, err := s.primary(ctx, name.Group)
	if err != nil {
		return nil, err
	}
	v, err := findVolume(g.Head().Layout, name)
	if err != nil {
		return nil, err
	}
	return g.primary.Volume(v.ID), nil
}

// Served lists the snapshots, and the volumes of which this site is the primary.
func (s *Site) Served(ctx context.Context) (names []Name) {
	for _, g := range s.Status(ctx).Groups {
		for _, v := range g.Volumes {
			if g.Role == store.Primary {
				names = append(names, Name{g.Name, v.Name})
			}
		}
		for _, v := range g.Snapshots {
			names = append(names, Name{g.Name, v.Name})
		}
	}
	return names
}
