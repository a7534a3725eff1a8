package main

import (
	"cmp"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/internal/site"
)

var promoteCommand = &cli.Command{
	Name:      "promote",
	Usage:     "make this mirror the primary",
	ArgsUsage: "VG",
	Description: `The group goes on from this site's newest point, with any newer writes that its other
peers hold in memory. They become this site's mirrors. An old primary that learns of
it is fenced, and keeps whatever this site lacks. With --at, all volumes are first
rolled back.

Examples:
  rmirror promote --force db
  rmirror promote --force --at before-upgrade db`,
	Flags: []cli.Flag{
		switchFlag("force", "although the primary has not stepped down"),
		switchFlag("accept-loss", "although a peer knows of flushed writes that this site cannot get"),
		atFlag, jsonFlag,
	},
	Action: func(c *cli.Context) error {
		name, nameErr := groupArgument(c)
		at, atErr := pointFlag(c)
		if err := cmp.Or(nameErr, atErr); err != nil {
			return err
		}
		how := site.Promotion{Force: c.Bool("force"), AcceptLoss: c.Bool("accept-loss"), At: at}
		promoted, err := call(c, control.Promote, control.Promotion{Name: name, Promotion: how})
		if err != nil {
			return err
		}
		result := promoteResult{pointResult{promoted.Point}, promoted.Collected, promoted.Unasked, promoted.Ahead, promoted.Removed, promoted.Rewound}
		return show(c, result, func() { printPromoted(c, name, promoted) })
	},
}

type promoteResult struct {
	pointResult
	Collected int          `json:"collected_points,omitempty"`
	Unasked   []string     `json:"unasked_peers,omitempty"`
	Ahead     []site.Ahead `json:"peers_ahead,omitempty"`
	Removed   bool         `json:"was_removed,omitempty"`
	*site.Rewound
}

func printPromoted(c *cli.Context, name string, promoted site.Promoted) {
	if r := promoted.Rewound; r != nil {
		say(c, "Rolled %s back to %s. This site is now its primary, and goes on from there as point %d.", name, describeMoment(r.To), promoted.Point)
		if r.Diverged {
			say(c, "What it held before, %s, is kept for restore --at diverged, until vgchange --drop-diverged.", describeMoment(r.From))
		} else {
			say(c, "What it held before stays in its history as %s.", describeMoment(r.From))
		}
	} else {
		say(c, "This site is now the primary of %s, from %s.", name, describePoint(promoted.Position))
	}
	if promoted.Collected > 0 {
		say(c, "Points collected from its peers' memory: %d.", promoted.Collected)
	}
	for _, peer := range promoted.Unasked {
		say(c, "The peer at %s could not be asked for newer writes.", peer)
	}
	for _, peer := range promoted.Ahead {
		say(c, "The peer at %s has newer writes, up to point %d, and the group goes on without them. If it has a disk, restore there can still save them.", peer.Address, peer.Point)
	}
	if promoted.Removed {
		say(c, "It had been removed from the group, so the other mirrors stay with their primary.")
	}
	group, err := findGroup(c, name)
	if err != nil {
		return
	}
	if len(group.Mirrors) == 0 {
		say(c, "It has no mirror; add one with vgchange --add-mirror.")
	}
	if q := group.Quorum; q != nil && q.State == report.Blocked {
		say(c, "Flushes wait until it has enough peers, or until vgchange --when-alone continue.")
	}
}
