package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
)

var collectCommand = &cli.Command{
	Name:      "collect",
	Usage:     "move a stored group's data to its tiers, and delete its garbage, now",
	ArgsUsage: "VG",
	Description: `Run it on a site that has --store. The daemon does the same in the background, but
leaves more garbage, which costs fewer requests.

Example:
  rmirror collect db`,
	Flags: []cli.Flag{jsonFlag},
	Action: func(c *cli.Context) error {
		name, err := groupArgument(c)
		if err != nil {
			return err
		}
		result, err := call(c, control.Collect, control.Group{Name: name})
		if err != nil {
			return err
		}
		return show(c, result, func() { say(c, "%s has %s.", name, describeTiers(result)) })
	},
}
