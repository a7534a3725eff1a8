package main

import (
	"cmp"
	"strings"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/units"
)

var lvextendCommand = &cli.Command{
	Name:      "lvextend",
	Usage:     "grow a volume while it is in use",
	ArgsUsage: "VG/LV",
	Description: `An attached device grows at once. Other NBD clients see the new size when they reconnect.

Example:
  rmirror lvextend -L +10G db/data`,
	Flags: []cli.Flag{&cli.StringFlag{Name: "size", Aliases: []string{"L"}, Usage: "the new `SIZE`, or with + the amount to add"}},
	Action: func(c *cli.Context) error {
		if !c.IsSet("size") {
			return misuse(c, "needs -L")
		}
		name, nameErr := volumeArgument(c)
		size, sizeErr := parsed(c, "size", func(text string) (int64, error) { return parseVolumeSize(strings.TrimPrefix(text, "+")) })
		if err := cmp.Or(nameErr, sizeErr); err != nil {
			return err
		}
		size, err := call(c, control.GrowVolume, control.VolumeChange{Name: name, Size: size, Relative: strings.HasPrefix(c.String("size"), "+")})
		if err == nil {
			say(c, "The volume %s now holds %s.", name, units.Size(size))
		}
		return err
	},
}
