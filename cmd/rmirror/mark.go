package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/block"
	"rmirror/internal/control"
	"rmirror/internal/point"
	"rmirror/internal/report"
)

var markCommand = &cli.Command{
	Name:      "mark",
	Usage:     "name the present point, so that it is easy to restore",
	ArgsUsage: "NAME VG",
	Description: `Run it on the primary. The point holds every write that has been answered. It reaches
the mirrors as a write does; run wait to be sure that it has.

Example:
  rmirror mark before-upgrade db`,
	Flags: []cli.Flag{jsonFlag},
	Action: func(c *cli.Context) error {
		if c.NArg() != 2 {
			return misuse(c, "needs a name and a group")
		}
		name, group := c.Args().Get(0), c.Args().Get(1)
		if err := usageError(cmp.Or(point.CheckMark(name), block.CheckName(group))); err != nil {
			return err
		}
		at, err := call(c, control.Mark, control.MarkRequest{Group: group, Mark: name})
		if err != nil {
			return err
		}
		return show(c, report.Mark{Name: name, Moment: report.MomentOf(at.Point, at.Stamp)}, func() {
			say(c, "Marked %s of %s as %s.", describePoint(at), group, name)
			if g, err := findGroup(c, group); err == nil {
				warnOfAbsentMirrors(c, g)
			}
		})
	},
}

func warnOfAbsentMirrors(c *cli.Context, g report.Group) {
	if len(g.Mirrors) == 0 {
		say(c, "The group has no mirror, and it is mirrors that keep history; add one with vgchange --add-mirror.")
	}
	for _, m := range g.Mirrors {
		if m.State != report.Streaming {
			say(c, "The mirror at %s is %s. If it has to catch up, it will lack this point.", m.Address, m.Describe())
		}
	}
}
