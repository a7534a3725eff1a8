package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/daemon"
	"rmirror/internal/history"
	"rmirror/internal/point"
	"rmirror/internal/units"
)

var (
	atFlag = &cli.StringFlag{Name: "at", DefaultText: "the newest",
		Usage: "the `POINT`: a sequence number, a mark, a time such as 14:05 or \"2026-12-21 14:05\", or an age such as \"5m ago\""}
	windowFlag      = &cli.StringFlag{Name: "history", Value: "24h", Usage: "as a mirror, keep every point of the last `TIME`; 0 keeps none"}
	historySizeFlag = &cli.StringFlag{Name: "history-size", DefaultText: "a quarter of the filesystem", Usage: "keep at most `SIZE` of history for each group"}
)

// pointFlag reads --at by this process's clock and zone, and returns it as the daemon is sure to read it.
func pointFlag(c *cli.Context) (string, error) {
	return parsed(c, "at", func(text string) (string, error) {
		if text == "" {
			return "", errors.New("the point is empty")
		}
		spec, err := point.Parse(text, time.Now())
		return spec.String(), err
	})
}

// historyLimits reads the daemon's flags, for a site in a folder.
func historyLimits(c *cli.Context, dir string) (history.Limits, error) {
	const shortest, longest = time.Second, 3650 * 24 * time.Hour
	window, windowErr := parsed(c, "history", func(text string) (time.Duration, error) {
		window, err := units.ParseDuration(text)
		if err == nil && window != 0 && (window < shortest || window > longest) {
			err = errors.New("it must be between 1s and 3650d, or 0 for none")
		}
		return window, err
	})
	size, sizeErr := parsed(c, "history-size", func(text string) (int64, error) {
		size, err := units.ParseSize(text)
		if err == nil && size < daemon.MinHistoryBytes {
			err = fmt.Errorf("it must be at least %s; --history 0 keeps none", units.Size(daemon.MinHistoryBytes))
		}
		return size, err
	})
	return history.Limits{Window: window, Bytes: cmp.Or(size, daemon.DefaultHistoryBytes(dir))}, cmp.Or(windowErr, sizeErr)
}
