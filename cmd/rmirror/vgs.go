package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/internal/units"
)

var vgsCommand = &cli.Command{
	Name:      "vgs",
	Usage:     "list the groups",
	ArgsUsage: "[VG...]",
	Description: `Example:
  rmirror vgs`,
	Flags: []cli.Flag{jsonFlag},
	Action: func(c *cli.Context) error {
		status, err := siteStatus(c, c.Args().Slice()...)
		if err != nil {
			return err
		}
		return show(c, status, func() {
			rows := [][]string{{"VG", "ROLE", "VOLUMES", "SIZE", "POINT", "MIRRORS", "RPO", "HEALTH"}}
			for _, g := range status.Groups {
				rows = append(rows, []string{g.Name, role(g), strconv.Itoa(len(g.Volumes)), units.Size(g.SizeBytes()),
					fmt.Sprint(g.Point), strconv.Itoa(len(g.Mirrors)), g.Settings.RPO.String(), health(g)})
			}
			printTable(c.App.Writer, "", rows)
		})
	},
}

func role(g report.Group) string {
	if g.MemoryOnly {
		return "memory-only"
	}
	return string(g.Role)
}

func health(g report.Group) string {
	if len(g.Alarms()) > 0 {
		return "see status"
	}
	return "ok"
}

// statusPatience keeps a daemon that hangs from hanging whatever monitors it.
const statusPatience = 30 * time.Second

// siteStatus returns the status of the groups that are named, or of all.
func siteStatus(c *cli.Context, names ...string) (report.Status, error) {
	dir, err := siteDir(c)
	if err != nil {
		return report.Status{}, err
	}
	ctx, cancel := context.WithTimeoutCause(c.Context, statusPatience, fmt.Errorf("the daemon in %s gave no answer within %v", dir, statusPatience))
	defer cancel()
	status, err := control.Status.Call(ctx, dir, control.Nothing{}, control.Watcher{})
	if err != nil || len(names) == 0 {
		return status, err
	}
	for _, name := range names {
		if !slices.ContainsFunc(status.Groups, func(g report.Group) bool { return g.Name == name }) {
			return status, fmt.Errorf("there is no group named %.80q on this site; vgs lists them", name)
		}
	}
	status.Groups = slices.DeleteFunc(status.Groups, func(g report.Group) bool { return !slices.Contains(names, g.Name) })
	return status, nil
}

func findGroup(c *cli.Context, name string) (report.Group, error) {
	status, err := siteStatus(c, name)
	if err != nil {
		return report.Group{}, err
	}
	return status.Groups[0], nil
}
