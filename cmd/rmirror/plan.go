package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/monitor"
	"rmirror/internal/plan"
	"rmirror/internal/settings"
	"rmirror/internal/units"
)

var planCommand = &cli.Command{
	Name:      "plan",
	Usage:     "work out which link holds an RPO",
	ArgsUsage: "[VG]",
	Description: `Takes the workload from flags, or measures a running group; flags then override what is
measured. It assumes steady writes, so measure at the busiest time.

Examples:
  rmirror plan --rate 20M --saving 20 --rpo 1s --outage 1h
  rmirror plan --measure 5m --link 100Mbit --sites 10 db`,
	Flags: []cli.Flag{
		&cli.StringFlag{Name: "rate", Usage: "the `RATE` of writes at one site, such as 20M"},
		&cli.StringFlag{Name: "saving", Usage: "bytes written for each byte sent, as a `RATIO`", DefaultText: "1"},
		&cli.StringFlag{Name: "compression", Usage: "the same `RATIO` without deltas, for a catch-up past the spool", DefaultText: "the saving, up to 2"},
		&cli.StringFlag{Name: "rpo", Usage: "the RPO to hold, as a `TIME`", DefaultText: "1s"},
		&cli.StringFlag{Name: "rtt", Usage: "the link's round trip, as a `TIME`", DefaultText: "40ms"},
		&cli.StringSliceFlag{Name: "link", Usage: "a link's `RATE` to consider", DefaultText: "2Mbit to 10Gbit"},
		switchFlag("payload", "a link's rate leaves out packet headers, as --bwlimit does"),
		&cli.IntFlag{Name: "sites", Value: 1, Usage: "`N` such sites share the link"},
		&cli.StringFlag{Name: "outage", Value: "1h", Usage: "the `TIME` of an outage to catch up"},
		&cli.StringFlag{Name: "spool-size", Usage: "the spool's `SIZE`", DefaultText: "1G"},
		&cli.StringFlag{Name: "size", Usage: "the `SIZE` of all volumes together", DefaultText: "1T"},
		&cli.StringFlag{Name: "measure", Value: "5s", Usage: "the `TIME` to measure the group for"},
		jsonFlag,
	},
	Action: func(c *cli.Context) error {
		in, err := planInput(c)
		if err != nil {
			return err
		}
		result, err := plan.Make(in)
		if err != nil {
			return usageError(err)
		}
		return show(c, planResult{in.Written, in.Saving, in.RPO.Seconds(), result}, func() { printPlan(c, in, result) })
	},
}

type planResult struct {
	Written    plan.Rate `json:"written_bytes_per_second"`
	Saving     float64   `json:"saving"`
	RPOSeconds float64   `json:"rpo_seconds"`
	plan.Plan
}

func planInput(c *cli.Context) (plan.Input, error) {
	defaults := settings.Default()
	in := plan.Input{
		Saving: 1, RPO: defaults.RPO, RoundTrip: 40 * time.Millisecond, SpoolBytes: defaults.SpoolSize, VolumeBytes: 1 << 40,
		Sites: c.Int("sites"), PayloadOnly: c.Bool("payload"),
	}
	if c.NArg() == 0 && !c.IsSet("rate") {
		return in, misuse(c, "needs --rate or a group")
	}
	if err := applyPlanFlags(c, &in); err != nil || c.NArg() == 0 { // bad flags fail before the measuring
		return in, err
	}
	if err := measure(c, &in); err != nil {
		return in, err
	}
	return in, applyPlanFlags(c, &in)
}

func applyPlanFlags(c *cli.Context, in *plan.Input) (err error) {
	rate := func(text string) (plan.Rate, error) {
		rate, err := units.ParseRate(text)
		return plan.Rate(rate), err
	}
	ratio := func(text string) (float64, error) {
		ratio, err := strconv.ParseFloat(text, 64)
		if err != nil {
			err = fmt.Errorf("%.40q is no number", text)
		}
		return ratio, err
	}
	links := c.StringSlice("link")
	if len(links) == 0 {
		links = []string{"2Mbit", "10Mbit", "20Mbit", "50Mbit", "100Mbit", "1Gbit", "10Gbit"}
	}
	in.Links = nil
	for _, text := range links {
		link, failure := rate(text)
		in.Links, err = append(in.Links, link), cmp.Or(err, usageError(failure))
	}
	err = cmp.Or(err, override(c, "rate", rate, &in.Written), override(c, "saving", ratio, &in.Saving))
	in.Compression = min(in.Saving, 2)
	return cmp.Or(err, override(c, "compression", ratio, &in.Compression),
		override(c, "rpo", units.ParseDuration, &in.RPO), override(c, "rtt", units.ParseDuration, &in.RoundTrip),
		override(c, "outage", units.ParseDuration, &in.Outage),
		override(c, "spool-size", units.ParseSize, &in.SpoolBytes), override(c, "size", units.ParseSize, &in.VolumeBytes))
}

func override[T any](c *cli.Context, flag string, parse func(string) (T, error), field *T) (err error) {
	if c.IsSet(flag) || c.String(flag) != "" {
		*field, err = parsed(c, flag, parse)
	}
	return err
}

// measure fills in what a running group does.
func measure(c *cli.Context, in *plan.Input) error {
	name, nameErr := groupArgument(c)
	duration, durationErr := parsed(c, "measure", units.ParseDuration)
	if err := cmp.Or(nameErr, durationErr); err != nil {
		return err
	}
	before, err := findGroup(c, name)
	if err != nil {
		return err
	}
	start := time.Now()
	if err := monitor.Sleep(c.Context, duration); err != nil {
		return err
	}
	after, err := findGroup(c, name)
	if err != nil {
		return err
	}
	written := after.WrittenBytes - before.WrittenBytes
	if written <= 0 && !c.IsSet("rate") {
		return errors.New("nothing was written to the group here meanwhile; use a longer --measure on its primary, or give --rate")
	}
	in.Written = plan.Rate(float64(written) / time.Since(start).Seconds())
	in.MinInterval, in.MaxInterval = after.Settings.MinInterval, after.Settings.MaxInterval
	in.RPO, in.SpoolBytes, in.VolumeBytes = after.Settings.RPO, after.Settings.SpoolSize, max(1, after.SizeBytes())

	encoded, saved := after.EncodedBytes-before.EncodedBytes, after.SavedBytes-before.SavedBytes
	if encoded <= 0 {
		encoded, saved = after.EncodedBytes, after.SavedBytes
	}
	if encoded > 0 {
		in.Saving = min(float64(encoded+saved)/float64(encoded), plan.MaxSaving)
	}
	if len(after.Mirrors) > 0 && after.Mirrors[0].RoundTripMillis > 0 {
		in.RoundTrip = time.Duration(after.Mirrors[0].RoundTripMillis * float64(time.Millisecond))
	}
	return nil
}

func printPlan(c *cli.Context, in plan.Input, result plan.Plan) {
	say(c, "%d × %s/s written, %.3g× saved, a round trip of %s, an RPO of %v:", in.Sites, units.Size(int64(in.Written)),
		in.Saving, units.Seconds(in.RoundTrip.Seconds()), in.RPO)
	rows := [][]string{{"LINK", "USED", "MEAN LAG", "WORST LAG", "HOLDS RPO", "CATCH-UP AFTER " + units.Seconds(in.Outage.Seconds())}}
	for _, link := range result.Links {
		row := []string{units.BitRate(float64(link.Rate)), fmt.Sprintf("%.0f%%", 100*link.Utilisation), "grows", "grows", "no", "never"}
		if link.Lag != nil {
			row[2], row[3] = units.Seconds(float64(link.Lag.Mean)), units.Seconds(float64(link.Lag.Worst))
		}
		if link.HoldsRPO {
			row[4] = "yes"
		}
		if link.CatchUp != nil {
			row[5] = units.Seconds(float64(*link.CatchUp))
		}
		if link.Spills {
			row[5] += " (past the spool)"
		}
		rows = append(rows, row)
	}
	printTable(c.App.Writer, "", rows)
	if result.Slowest == nil {
		say(c, "No link holds this RPO at this round trip.")
	} else {
		say(c, "The slowest link that holds the RPO is %s. It has no room to catch up.", units.BitRate(float64(result.Slowest.Rate)))
	}
}
