package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var detachCommand = &cli.Command{
	Name:      "detach",
	Usage:     "remove a volume's block device",
	ArgsUsage: "VG/LV",
	Description: `A device that is mounted or open is refused.

Example:
  rmirror detach db/data`,
	Action: func(c *cli.Context) error {
		name, err := volumeArgument(c)
		if err == nil {
			_, err = call(c, control.Detach, name)
		}
		if err == nil {
			say(c, "Detached %s.", name)
		}
		return err
	},
}
