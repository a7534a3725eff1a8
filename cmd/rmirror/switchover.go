package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/address"
	"rmirror/internal/control"
)

var switchoverCommand = &cli.Command{
	Name:      "switchover",
	Usage:     "swap roles with a mirror, losing nothing",
	ArgsUsage: "VG",
	Description: `Run it on the primary, whose daemon must have --listen. Unmount the group's devices
first. NBD clients are disconnected, and every write that was answered is on the new primary.

Example:
  rmirror switchover --to backup.example db`,
	Flags: []cli.Flag{&cli.StringFlag{Name: "to", Usage: "the mirror at `ADDR`"}},
	Action: func(c *cli.Context) error {
		if !c.IsSet("to") {
			return misuse(c, "needs --to")
		}
		name, nameErr := groupArgument(c)
		to, toErr := parsed(c, "to", address.Peer)
		err := cmp.Or(nameErr, toErr)
		if err == nil {
			group, _ := findGroup(c, name) // the daemon says what is wrong
			_, err = call(c, control.Switchover, control.Group{Name: name, To: knownAs(c.Context, group, to)})
		}
		if err == nil {
			say(c, "%s is now the primary of %s, and this site is its mirror.", to, name)
		}
		return err
	},
}
