package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/urfave/cli/v2"

	"rmirror/internal/address"
	"rmirror/internal/daemon"
)

// accessFlags are the daemon's flags for who may use and watch it.
func accessFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "nbd", Usage: "also serve volumes over TCP at `ADDR`"},
		&cli.StringFlag{Name: "nbd-tls", Usage: "require TLS and a client certificate at --nbd, with the server's `FOLDER` that certgen wrote"},
		switchFlag("nbd-insecure", "allow an --nbd address other than loopback without TLS; whoever reaches it can read and write every volume"),
		&cli.StringFlag{Name: "http", Usage: "serve the dashboard, /metrics and /healthz at `ADDR`; a port alone is on loopback"},
		&cli.StringSliceFlag{Name: "http-host", Usage: "a further host `NAME` under which --http answers"},
		&cli.StringFlag{Name: "log-format", Value: "text", Usage: "write the log as `text|json`"},
	}
}

func readAccessFlags(c *cli.Context, o *daemon.Options) error {
	var keyErr, nbdErr, certsErr, httpErr, hostErr, logErr error
	o.KeyFile, keyErr = parsed(c, "key-file", absolutePath)
	o.NBD, nbdErr = parsed(c, "nbd", func(text string) (string, error) { return address.Listen(text, address.NBDPort) })
	o.NBDCerts, certsErr = parsed(c, "nbd-tls", absolutePath)
	o.HTTP, httpErr = parsed(c, "http", func(text string) (string, error) { return address.Local(text, address.HTTPPort) })
	o.HTTPHosts, hostErr = hosts(c, "http-host")
	o.Log, logErr = parsed(c, "log-format", newLog)
	return cmp.Or(keyErr, nbdErr, certsErr, httpErr, hostErr, logErr, usageError(checkAccess(o, c.Bool("nbd-insecure"))))
}

func checkAccess(o *daemon.Options, insecure bool) error {
	switch {
	case o.NBDCerts != "" && o.NBD == "":
		return errors.New("--nbd-tls needs --nbd")
	case o.NBDCerts != "" && insecure:
		return errors.New("--nbd-tls and --nbd-insecure contradict each other; leave one out")
	case o.NBD != "" && o.NBDCerts == "" && !insecure && !address.IsLoopback(o.NBD):
		return errors.New("plain NBD has no password or encryption; give --nbd a loopback address such as 127.0.0.1:10809, add --nbd-tls, or add --nbd-insecure")
	case o.HTTPHosts != nil && o.HTTP == "":
		return errors.New("--http-host needs --http")
	}
	return nil
}

func hosts(c *cli.Context, flag string) (names []string, err error) {
	for _, text := range c.StringSlice(flag) {
		name, err := address.Host(text)
		if err != nil {
			return nil, usageError(fmt.Errorf("--%s: %w", flag, err))
		}
		names = append(names, name)
	}
	return names, nil
}

func newLog(format string) (*slog.Logger, error) {
	switch format {
	case "text":
		return slog.New(slog.NewTextHandler(os.Stderr, nil)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(os.Stderr, nil)), nil
	}
	return nil, fmt.Errorf("%.40q is not one of text, json", format)
}
