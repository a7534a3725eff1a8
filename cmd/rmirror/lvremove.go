package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var lvremoveCommand = &cli.Command{
	Name:      "lvremove",
	Usage:     "remove a volume, on the mirrors too",
	ArgsUsage: "VG/LV",
	Description: `A volume in use is refused. An adopted file or device is released, never erased.

Example:
  rmirror lvremove -y db/data`,
	Flags: []cli.Flag{switchFlag("yes", "do not ask", "y")},
	Action: func(c *cli.Context) error {
		name, err := volumeArgument(c)
		if err == nil {
			err = confirm(c, "remove the volume "+name.String()+", here and on its mirrors")
		}
		if err == nil {
			_, err = call(c, control.RemoveVolume, name)
		}
		if err == nil {
			say(c, "Removed the volume %s.", name)
		}
		return err
	},
}
