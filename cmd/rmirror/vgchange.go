package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/internal/settings"
)

var vgchangeCommand = &cli.Command{
	Name:      "vgchange",
	Usage:     "change a group's mirrors or settings while it is in use",
	ArgsUsage: "VG",
	Description: `A mirror that is removed keeps its copy. On a mirror, --add-mirror relays the group
onward, so that the primary sends it only once.

Examples:
  rmirror vgchange --rpo 5s --bwlimit 100Mbit db
  rmirror vgchange --add-mirror backup.example db`,
	Flags: append([]cli.Flag{
		&cli.StringSliceFlag{Name: "add-mirror", Usage: "also mirror to the site at `ADDR`"},
		&cli.StringSliceFlag{Name: "remove-mirror", Usage: "stop mirroring to the site at `ADDR`"},
		switchFlag("drop-diverged", "delete the points that this site has kept as diverged"),
		switchFlag("accept-loss", "serve without the flushed writes that a primary cannot get back from its peers"),
	}, settingFlags()...),
	Action: func(c *cli.Context) error {
		name, nameErr := groupArgument(c)
		add, addErr := peers(c, "add-mirror")
		remove, removeErr := peers(c, "remove-mirror")
		changes, _, settingErr := settingChanges(c)
		if err := cmp.Or(settingErr, nameErr, addErr, removeErr); err != nil {
			return err
		}
		if c.NumFlags() == 0 {
			return misuse(c, "needs something to change")
		}
		group, err := findGroup(c, name)
		if err != nil {
			return err
		}
		if err := checkChanges(group, changes); err != nil {
			return err
		}
		for _, mirrors := range [][]string{add, remove} {
			for i, mirror := range mirrors {
				mirrors[i] = knownAs(c.Context, group, mirror)
			}
		}
		change := control.GroupChange{
			Name: name, AddMirrors: add, RemoveMirrors: remove, Settings: changes,
			DropDiverged: c.Bool("drop-diverged"), AcceptLoss: c.Bool("accept-loss"),
		}
		if _, err := call(c, control.ChangeGroup, change); err != nil {
			return err
		}
		say(c, "Changed the group %s.", name)
		return nil
	},
}

// checkChanges makes settings that do not fit the group's others a usage error, as they
// are in vgcreate. The daemon checks them again.
func checkChanges(group report.Group, changes settings.Changes) error {
	if group.Problem != "" {
		return nil
	}
	return usageError(cmp.Or(changes.Apply(&group.Settings), group.Settings.Check()))
}
