package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var demoteCommand = &cli.Command{
	Name:      "demote",
	Usage:     "make this site a mirror",
	ArgsUsage: "VG",
	Description: `Without --force it refuses if a write exists only here. With it, this site's present
state stays restorable with restore --at diverged.

Example:
  rmirror demote --force db`,
	Flags: []cli.Flag{switchFlag("force", "although this site has writes that the new primary lacks")},
	Action: func(c *cli.Context) error {
		name, err := groupArgument(c)
		if err != nil {
			return err
		}
		kept, err := call(c, control.Demote, control.Group{Name: name, Force: c.Bool("force")})
		if err != nil {
			return err
		}
		say(c, "This site is now a mirror of %s.", name)
		if kept {
			say(c, "Its own writes are kept: rmirror restore --at diverged -o FILE %s/LV", name)
		}
		return nil
	},
}
