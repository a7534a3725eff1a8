package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/internal/store"
)

var vgremoveCommand = &cli.Command{
	Name:      "vgremove",
	Usage:     "remove a group from this site",
	ArgsUsage: "VG",
	Description: `Other sites keep their copies. Adopted files and devices are released, never erased.

Example:
  rmirror vgremove -y db`,
	Flags: []cli.Flag{
		switchFlag("yes", "do not ask", "y"),
		switchFlag("force", "although the last writes cannot be stored in adopted files and devices"),
	},
	Action: func(c *cli.Context) error {
		name, err := groupArgument(c)
		if err != nil {
			return err
		}
		group, err := findGroup(c, name)
		if err == nil && mayHoldData(group) {
			err = confirm(c, "remove the group "+name+", with its volumes and its history, from this site")
		}
		if err == nil {
			_, err = call(c, control.RemoveGroup, control.Group{Name: name, Force: c.Bool("force")})
		}
		if err == nil {
			say(c, "Removed the group %s.", name)
		}
		return err
	},
}

// mayHoldData is true of every mirror, whose history outlasts the volumes.
func mayHoldData(g report.Group) bool {
	return len(g.Volumes)+len(g.Diverged) > 0 || g.Problem != "" || g.Role != store.Primary || g.History != nil
}
