package main

import (
	"fmt"
	"strconv"

	"github.com/urfave/cli/v2"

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
	switch {
	case len(g.Alarms()) > 0:
		return "see status"
	case g.OnlyCopy():
		return "no mirror"
	}
	return "ok"
}
