package daemon

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"rmirror/internal/control"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/site"
)

// Restore passes on a volume's data at one point: from the site's daemon, or from
// its folder if none runs. The first progress comes before any data.
func Restore(ctx context.Context, dir string, r control.RestoreRequest, watch control.Watcher) (control.Restored, error) {
	return runningOrNot(ctx, dir,
		func() (control.Restored, error) { return control.Restore.Call(ctx, dir, r, watch) },
		func(fsys disk.FS) (control.Restored, error) {
			c, err := site.OpenStoppedCopy(fsys, dir, r.Group, r.At)
			if err != nil {
				return control.Restored{}, err
			}
			return send(ctx, c, r.Volume, watch)
		})
}

// runningOrNot asks a site's daemon, or else reads its folder while no daemon can start.
func runningOrNot[Result any](ctx context.Context, dir string, ask func() (Result, error), read func(disk.FS) (Result, error)) (result Result, err error) {
	patience, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	for {
		unlock, err := lock(dir, unix.LOCK_SH)
		if err == nil {
			defer unlock()
			return whileStopped(dir, read)
		}
		if !errors.Is(err, errLocked) {
			return result, fmt.Errorf("opening the state folder: %w", err)
		}
		// A daemon that holds the lock and does not answer is starting or stopping.
		if result, err = ask(); !errors.Is(err, control.ErrNoDaemon) || monitor.Sleep(patience, lockRetry) != nil {
			return result, err
		}
	}
}

func (d *daemon) restore(ctx context.Context, r control.RestoreRequest, watch watcher) (control.Restored, error) {
	c, err := d.site.OpenCopy(ctx, r.Group, r.At)
	if err != nil {
		return control.Restored{}, err
	}
	return send(ctx, c, r.Volume, watch)
}

func send(ctx context.Context, c *site.Copy, name string, watch watcher) (control.Restored, error) {
	defer c.Close()
	v, err := c.Volume(name)
	if err != nil {
		return control.Restored{}, err
	}
	watch.Progress(report.Progress{Total: v.Size})
	return control.Restored{Position: c.Position, Volume: v}, c.Read(v, func(offset int64, data []byte) error {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		return watch.Data(offset, data)
	})
}
