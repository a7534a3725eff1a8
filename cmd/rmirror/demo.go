package main

import (
	"github.com/urfave/cli/v2"

	"rmirror/internal/demo"
)

var demoCommand = &cli.Command{
	Name:  "demo",
	Usage: "mirror real files between two local sites, undo an overwrite, kill the primary, and recover them",
	Description: `Needs no root. It works in a temporary folder, on loopback, and removes what it made.

Example:
  rmirror demo`,
	Flags: []cli.Flag{&cli.StringFlag{Name: "files", Usage: "mirror the files in `FOLDER`", DefaultText: "/usr/share, and this program"}},
	Action: func(c *cli.Context) error {
		if err := noArguments(c); err != nil {
			return err
		}
		return demo.Run(c.Context, c.String("files"), func(line string) { say(c, "%s", line) })
	},
}
