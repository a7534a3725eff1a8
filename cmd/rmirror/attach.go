package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var attachCommand = &cli.Command{
	Name:      "attach",
	Usage:     "make a volume's block device, /dev/mapper/VG-LV",
	ArgsUsage: "VG/LV",
	Description: `Prints the device's path. The device outlives the daemon, and returns after a reboot.
The daemon must run as root, on a kernel with the nbd and dm-mod modules.

Example:
  rmirror attach db/data`,
	Action: func(c *cli.Context) error {
		name, err := volumeArgument(c)
		if err != nil {
			return err
		}
		path, err := call(c, control.Attach, name)
		if err == nil {
			say(c, "%s", path)
		}
		return err
	},
}
