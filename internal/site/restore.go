package site

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/point"
	"rmirror/internal/store"
)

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

// reading is a group that is open for one reader, until release.
type reading struct {
	*store.Store
	release func()
}

// read opens a group for reading. One that cannot be opened for writing is still read, if it can be.
func (s *Site) read(ctx context.Context, name string) (reading, error) {
	m, err := s.find(name)
	if err != nil {
		return s.readStored(ctx, name, err)
	}
	g, err := m.get(ctx)
	for err != nil && ctx.Err() == nil {
		if m.folder.Try() {
			return inspect(s.stores, s.folders, name, m.folder.Done)
		}
		if err = monitor.Sleep(ctx, firstReopen); err == nil {
			g, err = m.get(ctx)
		}
	}
	if err == nil {
		err = g.settle(ctx)
	}
	if err != nil {
		return reading{}, err
	}
	return reading{g.Store, func() {}}, nil
}

// settle makes every write that has returned part of the newest point.
func (g *group) settle(ctx context.Context) (err error) {
	if g.primary != nil {
		_, err = g.primary.Settle(ctx)
	}
	return err
}

// readStopped is read for a site that no daemon has open. It changes nothing.
func readStopped(fsys disk.FS, dir, name string) (reading, error) {
	f := folders{fsys, dir}
	if _, err := fsys.List(f.entry(name)); disk.IsMissing(err) {
		return reading{}, errNoGroup(name)
	} else if err != nil {
		return reading{}, err
	}
	return inspect(&store.Site{FS: fsys, Limits: store.DefaultLimits()}, f, name, func() {})
}

// inspect reads a group that is not open. It calls release if it fails.
func inspect(stores *store.Site, f folders, name string, release func()) (reading, error) {
	var st *store.Store
	dir, err := f.locate(name)
	if err == nil {
		st, err = store.Inspect(stores, dir)
	}
	if err != nil {
		release()
		return reading{}, err
	}
	return reading{st, func() { st.Close(); release() }}, nil
}

// OpenCopy opens a point of a group: the newest if at is "".
func (s *Site) OpenCopy(ctx context.Context, name, at string) (*Copy, error) {
	r, err := s.read(ctx, name)
	if err != nil {
		return nil, err
	}
	return r.copy(at)
}

// OpenStoppedCopy is OpenCopy for a site that no daemon has open.
func OpenStoppedCopy(fsys disk.FS, dir, name, at string) (*Copy, error) {
	r, err := readStopped(fsys, dir, name)
	if err != nil {
		return nil, err
	}
	return r.copy(at)
}

// copy opens a point, which takes the reading over.
func (r reading) copy(at string) (*Copy, error) {
	var snapshot *store.Snapshot
	spec, err := point.Parse(at, time.Now())
	if err == nil {
		snapshot, err = r.OpenPoint(spec)
	}
	if err != nil {
		defer r.release()
		return nil, cmp.Or(r.Err(), err) // a store that ends closes its files
	}
	return &Copy{snapshot, r.Identity().Name, r.release}, nil
}

// Volume finds a volume of the point.
func (c *Copy) Volume(name string) (block.Volume, error) {
	v, found := c.Layout.ByName(name)
	if found {
		return v, nil
	}
	if c.HasDrill(name) {
		return v, fmt.Errorf("%s/%s is a snapshot; name its origin, or copy it from the URI that lvs shows", c.group, name)
	}
	return v, fmt.Errorf("%s has no volume named %.80q at %s; it may be newer or removed, or its first copy may not be whole yet",
		c.group, name, point.Describe(c.Position.Point, c.Position.Stamp, nil))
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
