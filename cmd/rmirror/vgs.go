package main

import (
	"fmt"
	"slices"
	"strconv"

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
				rows = append(rows, []string{g.Name, string(g.Role), strconv.Itoa(len(g.Volumes)), units.Size(g.SizeBytes()),
					fmt.Sprint(g.Point), strconv.Itoa(len(g.Mirrors)), g.Settings.RPO.String(), health(g)})
			}
			printTable(c.App.Writer, "", rows)
		})
	},
}

func health(g report.Group) string {
	if len(g.Alarms()) > 0 {
		return "see status"
	}
	return "ok"
}

// siteStatus returns the status of the groups that are named, or of all.
func siteStatus(c *cli.Context, names ...string) (report.Status, error) {
	status, err := call(c, control.Status, control.Nothing{})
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
