package bucket

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"rmirror/internal/bucketfs"
	"rmirror/internal/bucketkey"
	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
)

// scrub is the result of a scrub so far. It is safe for concurrent use.
type scrub struct {
	mu       sync.Mutex
	result   report.Scrub
	checked  map[bucketpack.ObjectID]bool
	total    int64
	progress func(report.Progress)
}

func (s *scrub) note(bytes int64, damage error) {
	s.result.Objects, s.result.Bytes = s.result.Objects+1, s.result.Bytes+bytes
	if damage != nil {
		if s.result.Damaged++; len(s.result.Problems) < report.MaxDifferences {
			s.result.Problems = append(s.result.Problems, damage.Error())
		}
	}
	s.progress(report.Progress{Done: s.result.Bytes, Total: max(s.total, s.result.Bytes)})
}

func (s *scrub) found(id bucketpack.ObjectID, bytes int64, damage error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checked[id] = true
	s.note(bytes, damage)
}

// Scrub reads from the store, and checks, all that a new site would need of a group. None
// of it is deleted meanwhile. An error means that it could not finish.
func (b *Bucket) Scrub(ctx context.Context, name string, progress func(report.Progress)) (report.Scrub, error) {
	ctx, done := monitor.Either(ctx, b.ctx)
	defer done()
	release, err := b.Lease(ctx, name)
	if err != nil {
		return report.Scrub{}, err
	}
	defer release()
	g := b.anyGroup(name)
	g.mu.Lock()
	known := g.manifest
	g.mu.Unlock()

	s := &scrub{result: report.Scrub{Problems: []string{}}, checked: map[bucketpack.ObjectID]bool{}, progress: progress}
	current, _ := b.Keys.AtRest()
	err = bucketkey.Check(ctx, g.store, current)
	if err != nil && !errors.Is(err, disk.ErrDamaged) {
		return s.result, err
	}
	s.note(0, err)

	m, _, err := g.readManifest(ctx)
	switch {
	case err == nil && m.Serial < known.Serial:
		err = g.errStale(m, known)
	case err == nil && m.Cut == nil && known.Serial == 0:
		return s.result, fmt.Errorf("there is no group named %.80q in %s", name, b.Store.URL(""))
	case err != nil && !errors.Is(err, disk.ErrDamaged):
		return s.result, err
	}
	if s.note(0, err); err != nil {
		return s.result, nil
	}
	trees := []bucketfs.Tree{m.Point}
	if m.Work != nil {
		trees = append(trees, *m.Work)
	}
	usage := m.newest().Blocks.Usage
	s.total = usage.Live[bucketpack.Hot] + usage.Live[bucketpack.Cold] + usage.Live[bucketpack.Index] + usage.Garbage
	for _, tree := range trees {
		if err := g.shelf.Open(tree.Blocks).Scrub(ctx, maps.Clone(s.checked), s.found); err != nil {
			return s.result, err
		}
	}
	slices.Sort(s.result.Problems)
	if s.result.Damaged > 0 && m.Owner != b.Owner {
		if now, _, err := g.readManifest(ctx); err == nil && now.Serial != m.Serial {
			return s.result, fmt.Errorf("the daemon %.200q has changed the group meanwhile; run scrub there", now.Owner)
		}
	}
	return s.result, nil
}
