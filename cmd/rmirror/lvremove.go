package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
)

var lvremoveCommand = &cli.Command{
	Name:      "lvremove",
	Usage:     "remove a snapshot, or a volume on the mirrors too",
	ArgsUsage: "VG/LV",
	Description: `A volume in use is refused. An adopted file or device is released, never erased.
The mirrors keep a removed volume for as long as their history reaches back to it.

Example:
  rmirror lvremove -y db/data`,
	Flags: []cli.Flag{switchFlag("yes", "do not ask", "y")},
	Action: func(c *cli.Context) error {
		name, err := volumeArgument(c)
		if err != nil {
			return err
		}
		what, where := "the volume "+name.String(), ", here and on its mirrors"
		if g, _ := findGroup(c, name.Group); slices.ContainsFunc(g.Snapshots, func(s report.Volume) bool { return s.Name == name.Volume }) {
			what, where = "the snapshot "+name.String(), ", and what was written to it"
		}
		if err = confirm(c, "remove "+what+where); err == nil {
			_, err = call(c, control.RemoveVolume, name)
		}
		if err == nil {
			say(c, "Removed %s.", what)
		}
		return err
	},
}
