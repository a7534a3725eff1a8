package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/units"
)

var scrubCommand = &cli.Command{
	Name:      "scrub",
	Usage:     "read a group back from its object store, and check every object",
	ArgsUsage: "VG",
	Description: `Run it on a site that has --store. It reads past the cache, while the group is in use,
and exits with 3 if an object is missing or altered.

Example:
  rmirror scrub db`,
	Flags: []cli.Flag{jsonFlag},
	Action: func(c *cli.Context) error {
		name, err := groupArgument(c)
		if err != nil {
			return err
		}
		update, done := progressBar("reading")
		result, err := callWatching(c, control.Scrub, control.Group{Name: name}, control.Watcher{Progress: update})
		done()
		if err != nil {
			return err
		}
		err = show(c, result, func() {
			for _, problem := range result.Problems {
				say(c, "%s", problem)
			}
			say(c, "Read %d objects of %s, %s in all; %d are damaged.", result.Objects, name, units.Size(result.Bytes), result.Damaged)
		})
		if err == nil && result.Damaged > 0 {
			err = exitError{fmt.Errorf("%s; put back a copy of it, or run vgremove here to have the group copied afresh", result.Problems[0]), exitProblem}
		}
		return err
	},
}
