package main

import (
	"cmp"
	"fmt"

	"github.com/urfave/cli/v2"

	"rmirror/internal/block"
	"rmirror/internal/control"
	"rmirror/internal/site"
)

// createSnapshots is lvcreate -s.
func createSnapshots(c *cli.Context) error {
	request, err := snapshotRequest(c)
	if err != nil {
		return err
	}
	created, err := call(c, control.CreateSnapshots, request)
	if err != nil {
		return err
	}
	var list volumeList
	for _, s := range created {
		list.Volumes = append(list.Volumes, listedVolume{request.Group, s})
	}
	return show(c, list, func() {
		for _, s := range created {
			say(c, "Created the snapshot %s/%s, of %s at %s: %s", request.Group, s.Name, s.Snapshot.Origin, describeMoment(s.Snapshot.Moment), s.URI)
		}
		say(c, "attach makes a snapshot a block device. What is written to it is thrown away at lvremove, or when the daemon stops.")
	})
}

func snapshotRequest(c *cli.Context) (r control.SnapshotRequest, err error) {
	if !c.IsSet("name") || c.IsSet("size") || c.IsSet("adopt") || c.NArg() == 0 {
		return r, snapshotMisuse("needs -n and a volume, and takes neither -L nor --adopt")
	}
	for _, text := range c.Args().Slice() {
		origin, err := site.ParseName(text)
		name := c.String("name")
		if c.NArg() > 1 {
			name += "-" + origin.Volume
		}
		if err = cmp.Or(err, block.CheckName(c.String("name")), block.CheckName(name)); err != nil {
			return r, usageError(err)
		}
		if r.Group = cmp.Or(r.Group, origin.Group); r.Group != origin.Group {
			return r, snapshotMisuse("takes volumes of one group")
		}
		r.Snapshots = append(r.Snapshots, site.NewSnapshot{Name: name, Origin: origin.Volume})
	}
	r.At, err = pointFlag(c)
	return r, err
}

func snapshotMisuse(problem string) error {
	return usageError(fmt.Errorf("lvcreate -s %s, as in: rmirror lvcreate -s -n drill --at 14:05 db/data", problem))
}
