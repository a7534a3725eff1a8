package main

import (
	"cmp"
	"errors"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/timeline"
	"rmirror/internal/units"
)

type pointResult struct {
	Point timeline.Point `json:"point"`
}

var waitCommand = &cli.Command{
	Name:      "wait",
	Usage:     "wait until every mirror has all that was written so far",
	ArgsUsage: "VG",
	Description: `Examples:
  rmirror wait --timeout 1m db
  rmirror wait --stored db`,
	Flags: []cli.Flag{
		&cli.StringFlag{Name: "timeout", Usage: "give up after `TIME`", DefaultText: "never"},
		switchFlag("stored", "on a site that has --store: wait until the object store has all that the site has"),
		jsonFlag,
	},
	Action: func(c *cli.Context) error {
		name, nameErr := groupArgument(c)
		timeout, timeoutErr := parsed(c, "timeout", parseTimeout)
		if err := cmp.Or(nameErr, timeoutErr); err != nil {
			return err
		}
		command, holder := control.Wait, "Every mirror"
		if c.Bool("stored") {
			command, holder = control.WaitStored, "The object store"
		}
		point, err := call(c, command, control.Group{Name: name, Timeout: timeout})
		if err != nil {
			return err
		}
		return show(c, pointResult{point}, func() { say(c, "%s of %s has point %d.", holder, name, point) })
	},
}

func parseTimeout(text string) (time.Duration, error) {
	timeout, err := units.ParseDuration(text)
	if err == nil && timeout == 0 {
		err = errors.New("it must be more than 0; leave it out to wait without a limit")
	}
	return timeout, err
}
