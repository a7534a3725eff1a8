package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var vgcreateCommand = &cli.Command{
	Name:      "vgcreate",
	Usage:     "create a group of volumes that share one write order",
	ArgsUsage: "VG",
	Description: `This site becomes the group's primary. Its mirrors create the group themselves.

Example:
  rmirror vgcreate --mirror backup.example db`,
	Flags: append([]cli.Flag{
		&cli.StringSliceFlag{Name: "mirror", Usage: "mirror the group to the site at `ADDR`"},
		&cli.StringFlag{Name: "path", Usage: "keep the group in a new folder within `FOLDER`"},
	}, settingFlags()...),
	Action: func(c *cli.Context) error {
		name, nameErr := groupArgument(c)
		mirrors, mirrorErr := peers(c, "mirror")
		path, pathErr := parsed(c, "path", absolutePath)
		changes, tuning, settingErr := settingChanges(c)
		if err := cmp.Or(settingErr, nameErr, mirrorErr, pathErr, usageError(tuning.Check())); err != nil {
			return err
		}
		if err := tuning.CheckPeers(len(mirrors), 0); err != nil {
			return usageError(err)
		}
		if _, err := call(c, control.CreateGroup, control.GroupChange{Name: name, Path: path, AddMirrors: mirrors, Settings: changes}); err != nil {
			return err
		}
		say(c, "Created the group %s.", name)
		if len(mirrors) == 0 {
			say(c, "It has no mirror yet; add one with vgchange --add-mirror.")
		}
		return nil
	},
}
