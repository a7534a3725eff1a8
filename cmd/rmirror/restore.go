package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/daemon"
	"rmirror/internal/disk"
	"rmirror/internal/image"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/units"
)

type restoreResult struct {
	Point     timeline.Point `json:"point"`
	PointTime time.Time      `json:"point_time"`
	SizeBytes int64          `json:"size_bytes"`
}

var restoreCommand = &cli.Command{
	Name:      "restore",
	Usage:     "write a raw image of a volume",
	ArgsUsage: "VG/LV",
	Description: `Writes the newest point or one from the history, while batches arrive or with the daemon
stopped. The file is sparse, and appears only once it is whole.

Examples:
  rmirror restore -o data.img db/data
  rmirror restore --at "5m ago" -o before.img db/data
  rmirror restore --at diverged -o lost.img db/data`,
	Flags: []cli.Flag{
		&cli.StringFlag{Name: "output", Aliases: []string{"o"}, Usage: "the `FILE` or block device to write"},
		atFlag,
		switchFlag("force", "overwrite the output if it exists", "f"),
		jsonFlag,
	},
	Action: func(c *cli.Context) error {
		if c.String("output") == "" {
			return misuse(c, "needs -o")
		}
		if c.String("output") == "-" {
			return misuse(c, "writes a file or a block device, not a pipe")
		}
		name, nameErr := volumeArgument(c)
		dir, dirErr := siteDir(c)
		wanted, atErr := pointFlag(c)
		if err := cmp.Or(nameErr, atErr, dirErr); err != nil {
			return err
		}
		if err := refuseGroupFile(c.String("output")); err != nil {
			return err
		}
		out, err := image.NewOutput(c.String("output"), c.Bool("force"))
		if err != nil {
			return err
		}
		defer out.Discard()

		update, done := progressBar("restoring")
		var size int64
		restored, err := daemon.Restore(c.Context, dir, control.RestoreRequest{Name: name, At: wanted}, control.Watcher{
			Progress: func(p report.Progress) { size = p.Total },
			Data: func(offset int64, data []byte) error {
				update(report.Progress{Done: offset, Total: size})
				return out.Write(size, offset, data)
			},
		})
		if err == nil {
			err = out.Finish(restored.Volume.Size)
		}
		if done(); err != nil {
			return err
		}
		at := restored.Position
		return show(c, restoreResult{at.Point, at.Stamp.Time(), restored.Volume.Size}, func() {
			say(c, "Restored %s at %s to %s, %s.", name, describePoint(at), c.String("output"), units.Size(restored.Volume.Size))
		})
	},
}

// refuseGroupFile keeps the output out of every group's folder, where it could replace
// the last copy of a volume.
func refuseGroupFile(output string) error {
	path, err := filepath.Abs(output)
	if err != nil {
		return err
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	folder, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err != nil {
		return nil // nothing can be written there
	}
	for _, dir := range []string{folder, filepath.Dir(folder), filepath.Dir(filepath.Dir(folder))} { // a snapshot's files lie deepest
		if config, _, err := store.Peek(disk.OS{}, dir); err == nil && config.Role != "" {
			return fmt.Errorf("%s belongs to the group %s; write the image somewhere else", output, filepath.Base(dir))
		}
	}
	return nil
}
