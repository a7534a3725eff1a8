package main

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/internal/units"
)

var verifyCommand = &cli.Command{
	Name:      "verify",
	Usage:     "compare a group with its mirrors while it is in use",
	ArgsUsage: "VG",
	Description: `Run it on the primary. It reads all data on both sites, and sends only hashes. It exits
with 3 if a difference remains. --repair takes the primary's side to be the right one.

Example:
  rmirror verify --repair db`,
	Flags: []cli.Flag{switchFlag("repair", "send the blocks that differ"), jsonFlag},
	Action: func(c *cli.Context) error {
		name, err := groupArgument(c)
		if err != nil {
			return err
		}
		update, done := progressBar("comparing")
		result, err := callWatching(c, control.Verify, control.Group{Name: name, Repair: c.Bool("repair")}, control.Watcher{Progress: update})
		done()
		if err != nil {
			return err
		}
		err = show(c, result, func() {
			for _, v := range result.Mirrors {
				printVerification(c, v)
			}
		})
		if result.Problem != "" {
			err = errors.New(result.Problem)
		}
		for _, v := range result.Mirrors {
			if v.DifferingBytes > 0 && !v.Repaired {
				err = errors.Join(err, exitError{fmt.Errorf("%s differs; verify --repair sends it this site's blocks", v.Address), exitProblem})
			}
		}
		return err
	},
}

func printVerification(c *cli.Context, v report.Verification) {
	if v.DifferingBytes == 0 {
		say(c, "%s is identical at point %d.", v.Address, v.Point)
		return
	}
	say(c, "%s differs in %s at point %d:", v.Address, units.Size(v.DifferingBytes), v.Point)
	for _, d := range v.Differences {
		say(c, "  %s: %d bytes at offset %d", d.Volume, d.Length, d.Offset)
	}
	if len(v.Differences) == report.MaxDifferences {
		say(c, "  (only the first %d are listed)", report.MaxDifferences)
	}
	if v.Repaired {
		say(c, "Repaired.")
	}
}
