package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/daemon"
	"rmirror/internal/disk"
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
