package daemon

import (
	"context"
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"

	"rmirror/internal/control"
	"rmirror/internal/disk"
	"rmirror/internal/report"
	"rmirror/internal/site"
	"rmirror/internal/timeline"
)

// MinHistoryBytes is the least that a history may be limited to.
const MinHistoryBytes = 1 << 20

// DefaultHistoryBytes returns a quarter of the filesystem on which a folder is, or will be.
func DefaultHistoryBytes(dir string) int64 {
	var info unix.Statfs_t
	for unix.Statfs(dir, &info) != nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
	}
	return max(MinHistoryBytes, int64(info.Blocks)/4*int64(info.Frsize)) //nolint:unconvert // its type depends on the architecture
}

func (d *daemon) handleHistory(h control.Handlers) {
	control.Mark.Handle(h, func(ctx context.Context, r control.MarkRequest, _ watcher) (timeline.Position, error) {
		return d.site.Mark(ctx, r.Group, r.Mark)
	})
	control.History.Handle(h, func(ctx context.Context, r control.HistoryRequest, watch watcher) (report.History, error) {
		return d.site.History(ctx, r.Group, periodOf(r, watch))
	})
	control.CreateSnapshots.Handle(h, d.createSnapshots)
}

func periodOf(r control.HistoryRequest, watch watcher) site.Period {
	if r.Check {
		r.Period.Check = watch.Progress
	}
	return r.Period
}

// History lists what a site can restore: from its daemon, or from its folder if none runs.
func History(ctx context.Context, dir string, r control.HistoryRequest, watch control.Watcher) (report.History, error) {
	return runningOrNot(ctx, dir,
		func() (report.History, error) { return control.History.Call(ctx, dir, r, watch) },
		func(fsys disk.FS) (report.History, error) {
			return site.StoppedHistory(ctx, fsys, dir, r.Group, periodOf(r, watch))
		})
}

func (d *daemon) createSnapshots(ctx context.Context, r control.SnapshotRequest, _ watcher) ([]report.Volume, error) {
	for _, s := range r.Snapshots {
		// Other content must never appear under what is mounted there.
		if device := d.devices.Path(r.Group, s.Name); device != "" {
			return nil, fmt.Errorf("the name %s is taken by the device %s; choose another, or run detach", s.Name, device)
		}
	}
	created, err := d.site.CreateSnapshots(ctx, r.Group, r.At, r.Snapshots)
	d.locateSnapshots(r.Group, created)
	return created, err
}

// locateSnapshots says where a group's snapshots are served.
func (d *daemon) locateSnapshots(group string, snapshots []report.Volume) {
	for i, s := range snapshots {
		snapshots[i].URI, snapshots[i].Device = d.uri(group, s.Name), d.devices.Path(group, s.Name)
	}
}
