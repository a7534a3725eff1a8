package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"rmirror/internal/disk"
	"rmirror/transport"
)

var keygenCommand = &cli.Command{
	Name:      "keygen",
	Usage:     "write a new shared key",
	ArgsUsage: "FILE",
	Description: `Both sites need the same key. Copy the file over a channel that you trust.

Example:
  rmirror keygen /etc/rmirror/key`,
	Action: func(c *cli.Context) error {
		if c.NArg() != 1 {
			return misuse(c, "needs the name of one file")
		}
		path := c.Args().First()
		if err := writeKey(path, transport.GenerateKey()); err != nil {
			return err
		}
		say(c, "Wrote a new key to %s. Copy it to the other site.", path)
		return nil
	},
}

func writeKey(path string, key transport.Key) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already, and a key is never overwritten", path)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, key.Text())
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return disk.OS{}.SyncDir(filepath.Dir(path))
}
