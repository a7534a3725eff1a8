package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"rmirror/internal/report"
	"rmirror/internal/units"
)

type volumeList struct {
	Volumes []listedVolume `json:"volumes"`
}

type listedVolume struct {
	Group string `json:"group"`
	report.Volume
}

var lvsCommand = &cli.Command{
	Name:      "lvs",
	Usage:     "list the volumes, and where to reach them",
	ArgsUsage: "[VG...]",
	Description: `Example:
  rmirror lvs db`,
	Flags: []cli.Flag{jsonFlag},
	Action: func(c *cli.Context) error {
		status, err := siteStatus(c, c.Args().Slice()...)
		if err != nil {
			return err
		}
		list := volumeList{[]listedVolume{}}
		for _, g := range status.Groups {
			for _, v := range slices.Concat(g.Volumes, g.Snapshots) {
				list.Volumes = append(list.Volumes, listedVolume{g.Name, v})
			}
		}
		return show(c, list, func() {
			rows := [][]string{{"VG", "LV", "SIZE", "DEVICE", "ADOPTED", "ORIGIN", "URI"}}
			for _, v := range list.Volumes {
				origin := "-"
				if v.Snapshot != nil {
					origin = fmt.Sprintf("%s@%d", v.Snapshot.Origin, v.Snapshot.Point)
				}
				rows = append(rows, []string{v.Group, v.Name, units.Size(v.SizeBytes), cmp.Or(v.Device, "-"), cmp.Or(v.Adopted, "-"), origin, cmp.Or(v.URI, "-")})
			}
			printTable(c.App.Writer, "", rows)
		})
	},
}
