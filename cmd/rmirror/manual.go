package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"rmirror/internal/address"
	"rmirror/internal/manual"
	"rmirror/internal/version"
)

// manualCommand prints the reference. Given a folder, it writes there what the packages
// take from the commands' definitions.
var manualCommand = &cli.Command{
	Name:   "manual",
	Hidden: true,
	Action: func(c *cli.Context) error {
		program := manual.Describe(c.App)
		if c.NArg() == 0 {
			_, err := fmt.Fprint(c.App.Writer, program.Reference())
			return err
		}
		settings, build := configSettings(serveCommand), version.OfBuild()
		files := program.ManPages(settings, manual.Release{Version: build.Version, Date: build.Time})
		files["rmirror.conf"] = manual.SampleConfig(settings, map[string]string{
			"key-file": "/etc/rmirror/key", "listen": fmt.Sprintf(":%d", address.LinkPort),
		})
		for name, content := range files {
			path := filepath.Join(c.Args().First(), name)
			if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)); err != nil {
				return err
			}
		}
		return nil
	},
}
