package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"runtime/debug"
	"slices"

	"github.com/urfave/cli/v2"

	"rmirror/internal/address"
	"rmirror/internal/attach"
	"rmirror/internal/daemon"
	"rmirror/internal/keyring"
)

const (
	maxThreads = 256
	// memoryLimit makes the collector keep the heap well under 256 MiB. The queues' own
	// limits are what bound it.
	memoryLimit = 176 << 20
)

var serveCommand = &cli.Command{
	Name:  "serve",
	Usage: "run a site in the foreground",
	Description: `Serves the site's volumes over NBD, and feeds their mirrors. With --listen, the
site can also be a mirror, as it must after a switchover.

Example:
  rmirror serve --key-file /etc/rmirror/key --listen :7799`,
	Flags:  daemonFlags(""),
	Action: configured(serve),
}

var backupdCommand = &cli.Command{
	Name:  "backupd",
	Usage: "run a site that listens for primaries",
	Description: `The same daemon as serve, with --listen on by default.

Example:
  rmirror backupd --key-file /etc/rmirror/key`,
	Flags:  daemonFlags(fmt.Sprintf(":%d", address.LinkPort)),
	Action: configured(serve),
}

func daemonFlags(listen string) []cli.Flag {
	return append([]cli.Flag{
		&cli.StringFlag{Name: "key-file", Usage: "the `FILE` that keygen wrote"},
		&cli.StringFlag{Name: "listen", Value: listen, Usage: "accept primaries at `ADDR`"},
		&cli.IntFlag{Name: "threads", Value: runtime.GOMAXPROCS(0), DefaultText: "the number of CPUs", Usage: "work on `N` parts of a batch at once"},
		windowFlag, historySizeFlag,
	}, slices.Concat(accessFlags(), memoryFlags(), storeFlags())...)
}

func serve(c *cli.Context) error {
	o, err := daemonOptions(c)
	if err != nil {
		return err
	}
	if err := attach.BecomeIOFlusher(); err != nil && !errors.Is(err, fs.ErrPermission) {
		o.Log.Warn("attached volumes could deadlock when memory is short", "error", err)
	}
	if o.Keys, err = keyring.Open(o.KeyFile); err != nil {
		return err
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(heapLimit(o))
	}
	return daemon.Run(c.Context, o)
}

func daemonOptions(c *cli.Context) (o daemon.Options, err error) {
	o.Threads = c.Int("threads")
	if c.String("key-file") == "" {
		return o, misuse(c, "needs --key-file")
	}
	if o.Threads < 1 || o.Threads > maxThreads && c.IsSet("threads") {
		return o, usageError(fmt.Errorf("--threads must be between 1 and %d", maxThreads))
	}
	var listenErr error
	o.Listen, listenErr = parsed(c, "listen", func(text string) (string, error) { return address.Listen(text, address.LinkPort) })
	accessErr, memoryErr, storeErr := readAccessFlags(c, &o), readMemoryFlags(c, &o), readStoreFlags(c, &o)
	if o.Dir, err = siteDir(c); err == nil {
		o.History, err = historyLimits(c, o.Dir)
	}
	return o, cmp.Or(noArguments(c), listenErr, accessErr, memoryErr, storeErr, err)
}
