package site

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// Diverged is the name of the newest point that demote --force has kept.
const Diverged = "diverged"

// Copy is one point of a group, held still for reading.
type Copy struct {
	*store.Snapshot
	group   string
	release func()
}

// Close lets go of the point.
func (c *Copy) Close() {
	c.Snapshot.Close()
	c.release()
}

// OpenCopy opens a point of a group: the newest if at is "". A group that cannot be
// opened for writing is still read, if it can be.
func (s *Site) OpenCopy(ctx context.Context, name, at string) (*Copy, error) {
	m, err := s.find(name)
	if err != nil {
		return nil, err
	}
	g, err := m.get(ctx)
	for err != nil && ctx.Err() == nil {
		if m.folder.Try() {
			return inspect(s.stores, s.folders, name, at, m.folder.Done)
		}
		if err = monitor.Sleep(ctx, firstReopen); err == nil {
			g, err = m.get(ctx)
		}
	}
	if err == nil && g.primary != nil {
		_, err = g.primary.Settle(ctx)
	}
	if err != nil {
		return nil, err
	}
	snapshot, err := choosePoint(g.Store, at)
	if err != nil {
		return nil, err
	}
	return &Copy{snapshot, name, func() {}}, nil
}

// OpenStoppedCopy is OpenCopy for a site that no daemon has open. It changes nothing.
func OpenStoppedCopy(fsys disk.FS, dir, name, at string) (*Copy, error) {
	f := folders{fsys, dir}
	if _, err := fsys.List(f.entry(name)); disk.IsMissing(err) {
		return nil, errNoGroup(name)
	} else if err != nil {
		return nil, err
	}
	return inspect(&store.Site{FS: fsys, Limits: store.DefaultLimits()}, f, name, at, func() {})
}

func inspect(stores *store.Site, f folders, name, at string, release func()) (c *Copy, err error) {
	defer func() {
		if err != nil {
			release()
		}
	}()
	dir, err := f.locate(name)
	if err != nil {
		return nil, err
	}
	st, err := store.Inspect(stores, dir)
	if err != nil {
		return nil, err
	}
	snapshot, err := choosePoint(st, at)
	if err != nil {
		st.Close()
		return nil, err
	}
	return &Copy{snapshot, name, func() { st.Close(); release() }}, nil
}

func choosePoint(st *store.Store, at string) (*store.Snapshot, error) {
	diverged := st.Diverged()
	if at == Diverged {
		if len(diverged) == 0 {
			return nil, errors.New("this site keeps no diverged point; demote --force makes one")
		}
		return st.OpenDiverged(diverged[len(diverged)-1])
	}
	newest, err := st.Snapshot(nil)
	if err != nil || at == "" {
		return newest, err
	}
	number, _ := strconv.ParseUint(at, 10, 64) // 0, which is no point, for anything else
	if newest.Position.Point == timeline.Point(number) {
		return newest, nil
	}
	defer newest.Close()
	valid := fmt.Sprintf("the newest is %d", newest.Position.Point)
	for _, kept := range slices.Backward(diverged) {
		if kept.Point == timeline.Point(number) {
			return st.OpenDiverged(kept)
		}
		valid += fmt.Sprintf(", and %d is diverged", kept.Point)
	}
	return nil, fmt.Errorf("this site has no point %.40q; %s", at, valid)
}

// Volume finds a volume of the point.
func (c *Copy) Volume(name string) (block.Volume, error) {
	v, found := c.Layout.ByName(name)
	if !found {
		return v, fmt.Errorf("%s has no volume named %.80q at point %d; if it is new, its first copy may not be whole yet", c.group, name, c.Position.Point)
	}
	return v, nil
}

// Read passes on the data of a volume in order, without its zeroes.
func (c *Copy) Read(v block.Volume, write func(offset int64, data []byte) error) error {
	return readSparse(c.Snapshot, v, write)
}

func readSparse(view block.View, v block.Volume, write func(offset int64, data []byte) error) error {
	return block.Scan(view, v.Extent(), make([]byte, 1<<20), func(piece block.Extent, data []byte) (bool, error) {
		for run, data := range block.NonZero(piece.Start, data) {
			offset := run.Start.Offset()
			if err := write(offset, data[:min(int64(len(data)), v.Size-offset)]); err != nil {
				return false, err
			}
		}
		return true, nil
	})
}
