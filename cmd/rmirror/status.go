package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/monitor"
)

var statusCommand = &cli.Command{
	Name:      "status",
	Usage:     "show how far each mirror is behind",
	ArgsUsage: "[VG...]",
	Description: `Exits with 1 if no daemon answers.

Examples:
  rmirror status
  rmirror status --check --json db`,
	Flags: []cli.Flag{
		switchFlag("check", "exit with 3 if an RPO is missed, or a group has a problem"),
		switchFlag("watch", "show it again each second, until interrupted; on a terminal, with charts"),
		jsonFlag,
	},
	Action: func(c *cli.Context) error {
		if c.Bool("watch") && isTerminal(os.Stdout) && !c.Bool("json") && !c.Bool("check") {
			return watchStatus(c)
		}
		for {
			err := showStatus(c)
			if c.Err() != nil && c.Bool("watch") {
				return nil
			}
			if err != nil || !c.Bool("watch") || monitor.Sleep(c.Context, time.Second) != nil {
				return err
			}
		}
	},
}

func showStatus(c *cli.Context) error {
	status, err := siteStatus(c, c.Args().Slice()...)
	if err != nil {
		return err
	}
	alarms := status.Alarms()
	err = show(c, status, func() {
		if c.Bool("watch") && isTerminal(os.Stdout) {
			fmt.Fprint(c.App.Writer, "\x1b[H\x1b[2J")
		}
		if len(status.Groups) == 0 {
			say(c, "This site has no groups.")
		}
		for _, g := range status.Groups {
			printGroup(c, g)
		}
	})
	if err == nil && c.Bool("check") && len(alarms) > 0 {
		return exitError{errors.New(strings.Join(alarms, "; ")), exitProblem}
	}
	return err
}
