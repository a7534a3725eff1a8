package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var promoteCommand = &cli.Command{
	Name:      "promote",
	Usage:     "make this mirror the primary",
	ArgsUsage: "VG",
	Description: `The group goes on from this site's newest point. An old primary that learns of it is
fenced, and keeps whatever this site lacks. With --at, all volumes are first rolled back.

Examples:
  rmirror promote --force db
  rmirror promote --force --at before-upgrade db`,
	Flags: []cli.Flag{switchFlag("force", "although the primary has not stepped down"), atFlag, jsonFlag},
	Action: func(c *cli.Context) error {
		name, err := groupArgument(c)
		if err != nil {
			return err
		}
		if c.IsSet("at") {
			return promoteAt(c, name)
		}
		at, err := call(c, control.Promote, control.Group{Name: name, Force: c.Bool("force")})
		if err != nil {
			return err
		}
		return show(c, pointResult{at.Point}, func() {
			say(c, "This site is now the primary of %s, from %s.", name, describePoint(at))
			adviseMirror(c, name)
		})
	},
}

func adviseMirror(c *cli.Context, name string) {
	if group, err := findGroup(c, name); err == nil && len(group.Mirrors) == 0 {
		say(c, "It has no mirror; add one with vgchange --add-mirror.")
	}
}
