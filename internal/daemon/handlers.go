package daemon

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"rmirror/internal/control"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

type (
	nothing = control.Nothing
	watcher = control.Watcher
)

func (d *daemon) handlers() control.Handlers {
	h := control.Handlers{}
	control.Status.Handle(h, d.status)
	control.Keys.Handle(h, d.credentials.keys)
	control.CreateGroup.Handle(h, d.createGroup)
	control.ChangeGroup.Handle(h, d.changeGroup)
	control.RemoveGroup.Handle(h, d.removeGroup)
	control.CreateVolume.Handle(h, d.createVolume)
	control.GrowVolume.Handle(h, d.growVolume)
	control.RemoveVolume.Handle(h, d.removeVolume)
	control.Attach.Handle(h, d.attach)
	control.Detach.Handle(h, d.detach)
	control.Wait.Handle(h, timed(d.site.Wait))
	control.WaitStored.Handle(h, timed(d.site.WaitStored))
	control.Collect.Handle(h, d.collect)
	control.Scrub.Handle(h, d.scrub)
	control.Verify.Handle(h, d.verify)
	control.Restore.Handle(h, d.restore)
	control.Promote.Handle(h, d.promote)
	control.Demote.Handle(h, d.demote)
	control.Switchover.Handle(h, d.switchover)
	d.handleHistory(h)
	return h
}

func (d *daemon) status(ctx context.Context, _ nothing, _ watcher) (report.Status, error) {
	status := d.site.Status(ctx)
	status.NBD, status.HTTP = d.nbdTCP, d.http
	for _, g := range status.Groups {
		for i, v := range g.Volumes {
			if g.Volumes[i].Device = d.devices.Path(g.Name, v.Name); g.Role == store.Primary {
				g.Volumes[i].URI = d.uri(g.Name, v.Name)
			}
		}
		d.locateSnapshots(g.Name, g.Snapshots)
	}
	return status, nil
}

func (d *daemon) uri(group, volume string) string {
	socket := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(d.nbdSocket))
	return fmt.Sprintf("nbd+unix:///%s/%s?socket=%s", group, volume, socket)
}

func (d *daemon) createGroup(ctx context.Context, r control.GroupChange, _ watcher) (nothing, error) {
	tuning := settings.Default()
	if err := r.Settings.Apply(&tuning); err != nil {
		return nothing{}, err
	}
	if r.Path != "" {
		if err := d.devices.CheckIndependent(r.Path); err != nil {
			return nothing{}, err
		}
	}
	return nothing{}, d.site.CreateGroup(ctx, r.Name, r.Path, r.AddMirrors, tuning)
}

func (d *daemon) changeGroup(ctx context.Context, r control.GroupChange, _ watcher) (nothing, error) {
	change := site.Change{AddMirrors: r.AddMirrors, RemoveMirrors: r.RemoveMirrors, DropDiverged: r.DropDiverged, AcceptLoss: r.AcceptLoss}
	if len(r.Settings) > 0 {
		change.Tune = r.Settings.Apply
	}
	return nothing{}, d.site.ChangeGroup(ctx, r.Name, change)
}

func (d *daemon) removeGroup(ctx context.Context, r control.Group, _ watcher) (nothing, error) {
	if err := d.requireNoClients(ctx, d.volumesOf(ctx, r.Name)...); err != nil {
		return nothing{}, err
	}
	return nothing{}, d.detached(d.attachedOf(r.Name), func() error { return d.site.RemoveGroup(ctx, r.Name, r.Force) })
}

func (d *daemon) createVolume(ctx context.Context, r control.VolumeChange, _ watcher) (nothing, error) {
	if r.Adopt != "" {
		if err := d.devices.CheckIndependent(r.Adopt); err != nil {
			return nothing{}, err
		}
		return nothing{}, d.site.AdoptVolume(ctx, r.Name, r.Adopt)
	}
	return nothing{}, d.site.CreateVolume(ctx, r.Name, r.Size)
}

func (d *daemon) growVolume(ctx context.Context, r control.VolumeChange, _ watcher) (int64, error) {
	size, err := d.site.GrowVolume(ctx, r.Name, r.Size, r.Relative)
	if err != nil {
		return 0, err
	}
	if err := d.devices.Grow(r.Group, r.Volume); err != nil {
		return 0, fmt.Errorf("the volume has grown, but its device has not yet: %w", err)
	}
	return size, nil
}

func (d *daemon) removeVolume(ctx context.Context, name site.Name, _ watcher) (nothing, error) {
	if err := d.requireNoClients(ctx, name); err != nil {
		return nothing{}, err
	}
	return nothing{}, d.detached([]site.Name{name}, func() error { return d.site.RemoveVolume(ctx, name) })
}

func (d *daemon) attach(_ context.Context, name site.Name, _ watcher) (string, error) {
	return d.devices.Attach(name.Group, name.Volume)
}

func (d *daemon) detach(_ context.Context, name site.Name, _ watcher) (nothing, error) {
	if d.devices.Path(name.Group, name.Volume) == "" {
		return nothing{}, fmt.Errorf("%s is not attached; lvs shows the volumes that are", name)
	}
	return nothing{}, d.devices.Detach(name.Group, name.Volume)
}

// timed makes a handler of something that waits for a point.
func timed(wait func(context.Context, string) (timeline.Point, error)) func(context.Context, control.Group, watcher) (timeline.Point, error) {
	return func(ctx context.Context, r control.Group, _ watcher) (timeline.Point, error) {
		if r.Timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeoutCause(ctx, r.Timeout, fmt.Errorf("timed out after %v", r.Timeout))
			defer cancel()
		}
		return wait(ctx, r.Name)
	}
}

func (d *daemon) verify(ctx context.Context, r control.Group, watch watcher) (control.Verified, error) {
	results, err := d.site.Verify(ctx, r.Name, r.Repair, watch.Progress)
	if err != nil && len(results) > 0 {
		return control.Verified{Mirrors: results, Problem: err.Error()}, nil
	}
	return control.Verified{Mirrors: results}, err
}

func (d *daemon) promote(ctx context.Context, r control.Promotion, _ watcher) (promoted site.Promoted, err error) {
	var changing []site.Name
	if r.At != "" { // a fenced site may still have filesystems mounted
		changing = d.attachedOf(r.Name)
	}
	err = d.detached(changing, func() (err error) {
		promoted, err = d.site.Promote(ctx, r.Name, r.Promotion)
		return err
	})
	return promoted, err
}

func (d *daemon) demote(ctx context.Context, r control.Group, _ watcher) (kept bool, err error) {
	err = d.detached(d.attachedOf(r.Name), func() (err error) {
		kept, err = d.site.Demote(ctx, r.Name, r.Force)
		return err
	})
	return kept, err
}

func (d *daemon) switchover(ctx context.Context, r control.Group, _ watcher) (nothing, error) {
	return nothing{}, d.detached(d.attachedOf(r.Name), func() error { return d.site.Switchover(ctx, r.Name, r.To) })
}

func (d *daemon) volumesOf(ctx context.Context, group string) (names []site.Name) {
	for _, g := range d.site.Status(ctx).Groups {
		for _, v := range slices.Concat(g.Volumes, g.Snapshots) {
			if g.Name == group {
				names = append(names, site.Name{Group: group, Volume: v.Name})
			}
		}
	}
	return names
}

// attachedOf does not ask the group, which lists no volumes while it cannot be opened.
func (d *daemon) attachedOf(group string) (names []site.Name) {
	for _, volume := range d.devices.Volumes(group) {
		names = append(names, site.Name{Group: group, Volume: volume})
	}
	return names
}

// requireNoClients refuses volumes in use. A client that has just hung up gets a
// moment to be noticed.
func (d *daemon) requireNoClients(ctx context.Context, names ...site.Name) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second/2)
	defer cancel()
	for _, name := range names {
		for d.server.Clients(name.String()) > 0 {
			if monitor.Sleep(ctx, 10*time.Millisecond) != nil {
				return fmt.Errorf("%s is in use by an NBD client; stop that first", name)
			}
		}
	}
	return nil
}

// detached runs a command that ends the service of volumes, once their devices are
// gone. It refuses devices in use, and brings them back if the command fails.
func (d *daemon) detached(names []site.Name, command func() error) (err error) {
	for _, name := range names {
		if d.devices.Path(name.Group, name.Volume) == "" {
			continue
		}
		if err := d.devices.Detach(name.Group, name.Volume); err != nil {
			return err
		}
		defer func() {
			if err != nil {
				_, _ = d.devices.Attach(name.Group, name.Volume) // not possible if the command got far enough
			}
		}()
	}
	return command()
}
