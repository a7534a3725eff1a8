package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"rmirror/internal/daemon"
	"rmirror/internal/site"
	"rmirror/internal/units"
)

// memoryFlags are the daemon's flags for holding its primaries' newest writes in memory.
func memoryFlags() []cli.Flag {
	return []cli.Flag{
		switchFlag("memory-only", "keep no volumes, and hold only the newest writes, in RAM, for --ack memory"),
		&cli.StringFlag{Name: "memory-size", DefaultText: "64M", Usage: "hold at most `SIZE` of the newest writes in RAM, for all groups"},
	}
}

func readMemoryFlags(c *cli.Context, o *daemon.Options) (err error) {
	if o.MemoryOnly = c.Bool("memory-only"); o.MemoryOnly && o.Listen == "" {
		return misuse(c, "needs --listen for --memory-only")
	}
	o.MemorySize, err = parsed(c, "memory-size", func(text string) (int64, error) {
		size, err := units.ParseSize(text)
		if err == nil && (size < 1<<20 || size > 64<<30) {
			err = errors.New("it must be between 1M and 64G")
		}
		return size, err
	})
	return err
}

// heapLimit is memoryLimit, and whatever more the options let the site hold.
func heapLimit(o daemon.Options) int64 {
	return memoryLimit + max(0, o.MemorySize-site.DefaultLimits().StageMemory)*5/4
}
