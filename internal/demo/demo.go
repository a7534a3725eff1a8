// Package demo shows rmirror's main job on one machine: it mirrors real files between
// two daemons, undoes an overwrite, kills the primary, and recovers the files from the mirror.
package demo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"rmirror/internal/control"
	"rmirror/internal/nbd"
	"rmirror/internal/report"
	"rmirror/internal/units"
)

const (
	volumeBytes = 128 << 20
	writeBytes  = 256 << 10
)

type demo struct {
	say             func(string)
	primary, mirror *process
	volume          *nbd.Client
	// expected is what the volume must hold.
	expected []byte
}

func (d *demo) sayf(format string, args ...any) { d.say(fmt.Sprintf(format, args...)) }

// Run runs the demo on the files in a folder, or on some of this machine's if that is "".
func Run(ctx context.Context, folder string, say func(line string)) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	roots := []string{folder}
	if folder == "" {
		roots = []string{"/usr/share", program}
	}
	files, err := collect(roots...)
	if err != nil {
		return err
	}
	dir, err := temporaryDir()
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	d := &demo{say: say, expected: make([]byte, volumeBytes)}
	key := filepath.Join(dir, "key")
	if err := (&process{program: program, dir: dir}).run(ctx, "keygen", key); err != nil {
		return err
	}
	if d.mirror, err = start(ctx, program, filepath.Join(dir, "b"), "backupd", "--key-file", key, "--listen", "127.0.0.1:0"); err != nil {
		return err
	}
	defer d.mirror.kill()
	if d.primary, err = start(ctx, program, filepath.Join(dir, "a"), "serve", "--key-file", key); err != nil {
		return err
	}
	defer d.primary.kill()
	d.sayf("Started a primary, and a backup site at %s.", d.mirror.listen)
	defer func() {
		if d.volume != nil {
			d.volume.Close()
		}
	}()
	if err := d.mirrorFiles(ctx, files); err != nil {
		return err
	}
	if err := d.rewind(ctx); err != nil {
		return err
	}
	return d.recover(ctx, filepath.Join(dir, "restored.img"))
}

// temporaryDir makes a folder whose path leaves room for a socket's name.
func temporaryDir() (string, error) {
	parent, err := filepath.Abs(os.TempDir())
	if _, tooLong := control.SocketPath(filepath.Join(parent, "rmirror-demo-0123456789", "a")); err != nil || tooLong != nil {
		parent = "/tmp"
	}
	return os.MkdirTemp(parent, "rmirror-demo-")
}

func (d *demo) mirrorFiles(ctx context.Context, files []file) (err error) {
	// The limit stands in for a link between two sites: on loopback, nothing needs saving.
	if err := d.primary.run(ctx, "vgcreate", "--mirror", d.mirror.listen, "--bwlimit", "200Mbit", "demo"); err != nil {
		return err
	}
	if err := d.primary.run(ctx, "lvcreate", "-n", "files", "-L", fmt.Sprintf("%db", volumeBytes), "demo"); err != nil {
		return err
	}
	d.sayf("Created the volume demo/files, mirrored over an encrypted link of 200 Mbit/s.")
	if d.volume, err = nbd.Dial("unix", filepath.Join(d.primary.dir, "nbd.sock"), "demo/files"); err != nil {
		return err
	}

	d.sayf("Archiving %d files onto it:", len(files))
	if err := d.writeArchive(ctx, files, 0); err != nil {
		return err
	}
	d.sayf("Editing %d of them, and writing a second archive beside the first:", edit(files))
	return d.writeArchive(ctx, files, volumeBytes/2)
}

// writeArchive writes the files to the volume, and reports what mirroring them took.
func (d *demo) writeArchive(ctx context.Context, files []file, offset int64) error {
	data, err := archive(files)
	if err != nil {
		return err
	}
	if len(data) > volumeBytes/2 {
		return errors.New("the names of the files are too long for the demo's volume")
	}
	copy(d.expected[offset:], data)
	before, err := d.progress(ctx)
	if err != nil {
		return err
	}
	var worstLag float64
	for piece := range slices.Chunk(data, writeBytes) {
		if _, err := d.volume.WriteAt(piece, offset); err != nil {
			return err
		}
		offset += int64(len(piece))
		time.Sleep(8 * time.Millisecond) // about 30 MB/s, like a busy application
		now, err := d.progress(ctx)
		if err != nil {
			return err
		}
		worstLag = max(worstLag, now.LagSeconds)
	}
	lastWrite := time.Now()
	if err := errors.Join(d.volume.Flush(), d.primary.run(ctx, "wait", "--timeout", "2m", "demo")); err != nil {
		return err
	}
	worstLag = max(worstLag, time.Since(lastWrite).Seconds())
	after, err := d.progress(ctx)
	if err != nil {
		return err
	}
	sent := after.SentBytes - before.SentBytes
	d.sayf("  written %s, sent %s (%.1f× less), worst lag %s",
		units.Size(int64(len(data))), units.Size(sent), float64(len(data))/float64(sent), units.Seconds(worstLag))
	return nil
}

func (d *demo) progress(ctx context.Context) (report.Mirror, error) {
	status, err := d.primary.status(ctx)
	if err != nil {
		return report.Mirror{}, err
	}
	if group := status.Groups[0]; len(group.Mirrors) == 0 {
		return report.Mirror{}, errors.New(group.Problem)
	}
	return status.Groups[0].Mirrors[0], nil
}

func (d *demo) recover(ctx context.Context, image string) error {
	d.primary.kill()
	if err := os.RemoveAll(d.primary.dir); err != nil {
		return err
	}
	d.sayf("Killed the primary, and deleted its disk.")
	if err := d.mirror.run(ctx, "restore", "-o", image, "demo/files"); err != nil {
		return err
	}
	restored, err := os.ReadFile(image)
	if err != nil {
		return err
	}
	if !bytes.Equal(restored, d.expected) {
		return errors.New("the restored volume differs from what was written")
	}
	d.sayf("Restored the volume at the backup site. It is identical to what was written, SHA-256 %.8x.", sha256.Sum256(restored))
	return nil
}
