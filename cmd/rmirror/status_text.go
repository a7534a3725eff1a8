package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/units"
)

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
		rows = append(rows, []string{indent + m.Address, fmt.Sprint(m.Point), units.Seconds(m.LagSeconds), units.Size(m.PendingBytes), units.Size(m.SentBytes), m.DescribeFully()})
		rows = appendMirrors(rows, cmp.Or(strings.Replace(indent, "->", "  ->", 1), "-> "), m.Mirrors)
	}
	return rows
}

// printWindow adds a group's history and snapshots to its status.
func printWindow(c *cli.Context, g report.Group) {
	if w := g.History; w != nil {
		say(c, "  history back to %s, %s ago, in %s%s", describeMoment(w.Oldest), units.Seconds(max(0, time.Since(w.Oldest.Time).Seconds())),
			units.Size(w.Bytes), describeLimits(w.LimitBytes, w.LimitSeconds))
		if w.Gaps > 0 {
			say(c, "  gaps in it: %d; history lists them", w.Gaps)
		}
	}
	for _, s := range g.Snapshots {
		say(c, "  serves the snapshot %s, of %s at %s", s.Name, s.Snapshot.Origin, describeMoment(s.Snapshot.Moment))
	}
}

func printStore(c *cli.Context, s *report.Store) {
	switch {
	case s == nil:
		return
	case s.Owner != "":
		say(c, "  only in %s, where the daemon %s last kept it", s.URL, s.Owner)
	case s.Point == 0:
		say(c, "  %s has no point yet; %s waits to be sent", s.URL, units.Size(s.PendingBytes))
	case s.LagSeconds == 0:
		say(c, "  %s has point %d", s.URL, s.Point)
	default:
		say(c, "  %s has point %d, and trails by %s; %s waits to be sent", s.URL, s.Point, units.Seconds(s.LagSeconds), units.Size(s.PendingBytes))
	}
	say(c, "  %s", describeTiers(s))
	if s.UndeletedObjects > 0 {
		say(c, "  %d more objects wait to be deleted, which a reader on another daemon can hold up", s.UndeletedObjects)
	}
	if written := s.HotWriteBytes + s.ColdWriteBytes + s.NewWriteBytes; written > 0 {
		say(c, "  working set %s, with 90%% of the writes in %s; %d%% of the writes replaced hot data",
			units.Size(s.WorkingSetBytes), units.Size(s.ActiveSetBytes), 100*s.HotWriteBytes/written)
	}
}

func describeTiers(s *report.Store) string {
	return fmt.Sprintf("%s hot, %s cold, %s of index and %s of garbage, in %d objects",
		units.Size(s.HotBytes), units.Size(s.ColdBytes), units.Size(s.IndexBytes), units.Size(s.GarbageBytes), s.Objects)
}
