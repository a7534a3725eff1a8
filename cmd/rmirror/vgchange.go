package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var vgchangeCommand = &cli.Command{
	Name:      "vgchange",
	Usage:     "change a group's mirrors or settings while it is in use",
	ArgsUsage: "VG",
	Description: `A mirror that is removed keeps its copy.

Examples:
  rmirror vgchange --rpo 5s --bwlimit 100Mbit db
  rmirror vgchange --add-mirror backup.example db`,
	Flags: append([]cli.Flag{
		&cli.StringSliceFlag{Name: "add-mirror", Usage: "also mirror to the site at `ADDR`"},
		&cli.StringSliceFlag{Name: "remove-mirror", Usage: "stop mirroring to the site at `ADDR`"},
		switchFlag("drop-diverged", "delete the points that demote --force has kept on this site"),
	}, settingFlags()...),
	Action: func(c *cli.Context) error {
		name, nameErr := groupArgument(c)
		add, addErr := peers(c, "add-mirror")
		remove, removeErr := peers(c, "remove-mirror")
		changes, _, settingErr := settingChanges(c)
		if err := cmp.Or(nameErr, addErr, removeErr, settingErr); err != nil {
			return err
		}
		if c.NumFlags() == 0 {
			return misuse(c, "needs something to change")
		}
		change := control.GroupChange{Name: name, AddMirrors: add, RemoveMirrors: remove, Settings: changes, DropDiverged: c.Bool("drop-diverged")}
		if _, err := call(c, control.ChangeGroup, change); err != nil {
			return err
		}
		say(c, "Changed the group %s.", name)
		return nil
	},
}
