package demo

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"path/filepath"

	"rmirror/internal/control"
	"rmirror/internal/nbd"
	"rmirror/internal/point"
	"rmirror/internal/site"
	"rmirror/internal/units"
)

// rewind ruins the start of the volume, as ransomware would, and fetches it back from the mirror's history.
func (d *demo) rewind(ctx context.Context) error {
	good := d.expected[:ruinedBytes]
	if err := d.primary.run(ctx, "mark", "good", "demo"); err != nil {
		return err
	}
	noise := make([]byte, len(good))
	rand.Read(noise)
	if err := d.overwrite(ctx, noise); err != nil {
		return err
	}
	d.sayf("Marked this point as good, then overwrote %s with noise. The mirror has copied that too.", units.Size(ruinedBytes))

	request := control.SnapshotRequest{Group: "demo", At: "good", Snapshots: []site.NewSnapshot{{Name: "before", Origin: "files"}}}
	created, err := control.CreateSnapshots.Call(ctx, d.mirror.dir, request, control.Watcher{})
	if err != nil {
		return err
	}
	snapshot, err := nbd.Dial("unix", filepath.Join(d.mirror.dir, "nbd.sock"), "demo/before")
	if err != nil {
		return err
	}
	defer snapshot.Close()
	fetched := make([]byte, len(good))
	if _, err := snapshot.ReadAt(fetched, 0); err != nil {
		return err
	}
	if !bytes.Equal(fetched, good) {
		return errors.New("the snapshot differs from what the volume held at the mark")
	}
	at := created[0].Snapshot
	d.sayf("Rewound: a snapshot on the mirror at the mark, point %d (%s), has the files as they were. Writing them back.", at.Point, at.Time.Local().Format(point.TimeFormat))
	return d.overwrite(ctx, fetched)
}

const ruinedBytes = 4 << 20

// overwrite writes to the start of the volume, and waits for the mirror.
func (d *demo) overwrite(ctx context.Context, data []byte) error {
	if _, err := d.volume.WriteAt(data, 0); err != nil {
		return err
	}
	return d.primary.run(ctx, "wait", "--timeout", "2m", "demo")
}
