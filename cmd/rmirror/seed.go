package main

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"rmirror/internal/daemon"
	"rmirror/internal/disk"
	"rmirror/internal/report"
	"rmirror/internal/site"
)

var seedCommand = &cli.Command{
	Name:      "seed",
	Usage:     "give a future mirror an old copy of a volume, from a shipped disk",
	ArgsUsage: "VG/LV",
	Description: `Run it on the backup site, and then add that site with vgchange --add-mirror. The first
copy sends only the blocks that differ from the seed, which may be of any age. The source
is only read.

Example:
  rmirror seed --from /media/usb/data.img db/data`,
	Flags: []cli.Flag{&cli.StringFlag{Name: "from", Usage: "the raw image or block device at `PATH`"}},
	Action: func(c *cli.Context) error {
		if c.String("from") == "" {
			return misuse(c, "needs --from")
		}
		name, nameErr := volumeArgument(c)
		dir, dirErr := siteDir(c)
		if err := cmp.Or(nameErr, dirErr); err != nil {
			return err
		}
		if err := checkSeed(c, name, c.String("from")); err != nil {
			return err
		}
		if err := daemon.MakeDir(dir); err != nil {
			return err
		}
		update, done := progressBar("seeding")
		err := site.Seed(c.Context, disk.OS{}, dir, name, c.String("from"), update)
		done()
		if err == nil {
			say(c, "Seeded %s. Now add this site as a mirror of %s.", name, name.Group)
		}
		return err
	},
}

// checkSeed refuses a source that is no image, and a seed that would never be used.
func checkSeed(c *cli.Context, name site.Name, source string) error {
	info, err := os.Stat(source)
	if err != nil {
		return err
	}
	if kind := info.Mode().Type(); kind != 0 && kind != fs.ModeDevice {
		return fmt.Errorf("%s is neither a file nor a block device", source)
	}
	group, _ := findGroup(c, name.Group) // a seed needs neither the group nor a daemon
	if slices.ContainsFunc(group.Volumes, func(v report.Volume) bool { return v.Name == name.Volume }) {
		return fmt.Errorf("this site has %s already, and a seed must come before the first copy begins", name)
	}
	return nil
}
