package main

import (
	"cmp"
	"fmt"

	"github.com/urfave/cli/v2"

	"rmirror/internal/block"
	"rmirror/internal/control"
	"rmirror/internal/site"
	"rmirror/internal/units"
)

var lvcreateCommand = &cli.Command{
	Name:      "lvcreate",
	Usage:     "create a thin volume or a snapshot, or mirror an existing file or device",
	ArgsUsage: "VG, or with -s VG/LV...",
	Description: `An adopted file or device stays where it is. From then on, write to it only through rmirror.

A snapshot can be written to, and is thrown away at lvremove or when the daemon stops.
Several volumes are opened at one point, as NAME-LV.

Examples:
  rmirror lvcreate -n data -L 100G db
  rmirror lvcreate -n data --adopt /dev/disk/by-id/wwn-0x5000c500a1b2c3d4 db
  rmirror lvcreate -s -n drill --at 14:05 db/data`,
	Flags: []cli.Flag{
		&cli.StringFlag{Name: "name", Aliases: []string{"n"}, Usage: "the volume's `NAME`"},
		&cli.StringFlag{Name: "size", Aliases: []string{"L"}, Usage: "its `SIZE`, such as 512M or 1.5g"},
		&cli.StringFlag{Name: "adopt", Usage: "use the file or block device at `PATH`"},
		switchFlag("snapshot", "open a point of a volume, for a drill or to fetch something back", "s"),
		atFlag, jsonFlag,
	},
	Action: func(c *cli.Context) error {
		if c.Bool("snapshot") {
			return createSnapshots(c)
		}
		if c.IsSet("at") || c.IsSet("json") {
			return snapshotMisuse("is what takes --at and --json")
		}
		if !c.IsSet("name") || c.IsSet("size") == c.IsSet("adopt") {
			return misuse(c, "needs -n, and either -L or --adopt")
		}
		group, groupErr := groupArgument(c)
		size, sizeErr := parsed(c, "size", parseVolumeSize)
		path, pathErr := parsed(c, "adopt", absolutePath)
		name := site.Name{Group: group, Volume: c.String("name")}
		if err := cmp.Or(groupErr, usageError(block.CheckName(name.Volume)), sizeErr, pathErr); err != nil {
			return err
		}
		if _, err := call(c, control.CreateVolume, control.VolumeChange{Name: name, Size: size, Adopt: path}); err != nil {
			return err
		}
		say(c, "Created the volume %s. lvs shows its NBD address, and attach makes it a block device.", name)
		return nil
	},
}

// parseVolumeSize rounds up to whole blocks, as LVM does to whole extents.
func parseVolumeSize(text string) (int64, error) {
	size, err := units.ParseSize(text)
	if err == nil && (size == 0 || size > block.MaxVolumeSize) {
		err = fmt.Errorf("the size must be more than 0 and at most %s", units.Size(block.MaxVolumeSize))
	}
	return block.RoundUp(size), err
}
