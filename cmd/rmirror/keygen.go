package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/keyring"
	"rmirror/transport"
)

var keygenCommand = &cli.Command{
	Name:      "keygen",
	Usage:     "write a new shared key",
	ArgsUsage: "FILE",
	Description: `Both sites need the same key. Copy the file over a channel that you trust.
With --groups, the key reaches only those groups: give it to one primary, and add
it to the backup site with rmirror keys --add.

Examples:
  rmirror keygen /etc/rmirror/key
  rmirror keygen --name alpha --groups 'db,alpha-*' alpha.key`,
	Flags: keyLabelFlags(),
	Action: func(c *cli.Context) error {
		if c.NArg() != 1 {
			return misuse(c, "needs the name of one file")
		}
		entry, err := keyLabels(c)
		if err != nil {
			return err
		}
		entry.Key = transport.GenerateKey()
		path := c.Args().First()
		if err := writeKey(path, entry); err != nil {
			return err
		}
		say(c, "Wrote the new key %s to %s. Copy it to the other site.", entry.Key.ID(), path)
		return nil
	},
}

func keyLabelFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "name", Usage: "a `NAME` to know the key by"},
		&cli.StringFlag{Name: "groups", DefaultText: "all", Usage: "the groups that the key reaches: a `LIST` with commas, in which * stands for anything"},
	}
}

// keyLabels returns an entry with all but its key.
func keyLabels(c *cli.Context) (keyring.Entry, error) {
	name, nameErr := parsed(c, "name", func(text string) (string, error) { return text, block.CheckName(text) })
	groups, groupsErr := parsed(c, "groups", keyring.ParseGroups)
	return keyring.Entry{Name: name, Groups: groups}, cmp.Or(nameErr, groupsErr)
}

func writeKey(path string, entry keyring.Entry) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already, and a key is never overwritten", path)
	}
	if err != nil {
		return err
	}
	_, err = file.WriteString(entry.Line())
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return disk.OS{}.SyncDir(filepath.Dir(path))
}
