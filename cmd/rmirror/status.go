package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/units"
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

func printGroup(c *cli.Context, g report.Group) {
	switch {
	case g.MemoryOnly:
		say(c, "%s: memory-only peer at point %d, holding %s", g.Name, g.Point, units.Size(g.HeldBytes))
	case g.Point > 0:
		say(c, "%s: %s at point %d (%s)", g.Name, g.Role, g.Point, g.PointTime.Local().Format(timeFormat))
	case g.Problem == "":
		say(c, "%s: %s with no point yet, until its first copy is whole", g.Name, g.Role)
	default:
		say(c, "%s: %s, not working", g.Name, g.Role)
	}
	switch {
	case g.Role == store.Primary && g.Point > 0:
		printPrimary(c, g)
	case g.Role != store.Mirror, g.Store != nil && g.Store.Owner != "":
	case g.Primary == "":
		say(c, "  no primary is connected")
	case g.CatchingUp:
		say(c, "  catching up from %s", g.Primary)
	default:
		say(c, "  streaming from %s", g.Primary)
	}
	printWindow(c, g)
	printStore(c, g.Store)
	printMirrors(c, g.Mirrors)
	for _, point := range g.Diverged {
		say(c, "  keeps the diverged point %d, until vgchange --drop-diverged", point)
	}
	for _, alarm := range g.Alarms() {
		say(c, "  PROBLEM: %s", alarm)
	}
}

func printPrimary(c *cli.Context, g report.Group) {
	say(c, "  %s written, %s saved, effort %s, interval %s, RPO %v", units.Size(g.WrittenBytes), units.Size(g.SavedBytes),
		g.Effort, units.Seconds(g.IntervalMillis/1000), g.Settings.RPO)
	if q := g.Quorum; q != nil {
		say(c, "  flushes wait for peers' %s, quorum %s: %d in step, %d required", g.Settings.Ack, g.Settings.Quorum, q.Present, q.Required)
	}
	if len(g.Mirrors) == 0 {
		say(c, "  it has no mirror; add one with vgchange --add-mirror")
	}
}

func printMirrors(c *cli.Context, tree []report.Mirror) {
	if len(tree) > 0 {
		printTable(c.App.Writer, "  ", appendMirrors([][]string{{"MIRROR", "POINT", "LAG", "PENDING", "SENT", "STATE"}}, "", tree))
	}
}

// appendMirrors indents each mirror under its relay.
func appendMirrors(rows [][]string, indent string, tree []report.Mirror) [][]string {
	for _, m := range tree {
		state := m.Describe() + m.DescribeCatchUp()
		if m.MemoryOnly {
			state += ", memory-only"
		}
		rows = append(rows, []string{indent + m.Address, fmt.Sprint(m.Point), units.Seconds(m.LagSeconds), units.Size(m.PendingBytes), units.Size(m.SentBytes), state})
		rows = appendMirrors(rows, cmp.Or(strings.Replace(indent, "->", "  ->", 1), "-> "), m.Mirrors)
	}
	return rows
}
