package main

import (
	"path/filepath"

	"github.com/urfave/cli/v2"

	"rmirror/internal/certs"
)

var certgenCommand = &cli.Command{
	Name:      "certgen",
	Usage:     "write certificates for NBD over TLS",
	ArgsUsage: "FOLDER",
	Description: `Makes FOLDER/server for the daemon's --nbd-tls, and FOLDER/client for QEMU and
libnbd. Whoever has the second can read and write every volume of the site.

Example:
  rmirror certgen --host storage.example /etc/rmirror/nbd`,
	Flags: []cli.Flag{&cli.StringSliceFlag{Name: "host", Usage: "a `NAME` or IP address under which clients reach the daemon"}},
	Action: func(c *cli.Context) error {
		names, err := hosts(c, "host")
		if err != nil {
			return err
		}
		if c.NArg() != 1 || len(names) == 0 {
			return misuse(c, "needs --host and the name of one new folder")
		}
		dir := c.Args().First()
		if err := certs.Generate(dir, names); err != nil {
			return err
		}
		say(c, "Wrote certificates for %d years. Give %s to --nbd-tls, and copy %s to the clients.",
			certs.ValidYears, filepath.Join(dir, certs.ServerFolder), filepath.Join(dir, certs.ClientFolder))
		return nil
	},
}
