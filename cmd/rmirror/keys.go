package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/keyring"
	"rmirror/transport"
)

var keysCommand = &cli.Command{
	Name:  "keys",
	Usage: "list, add and retire the keys of a running site",
	Description: `--add and --retire change the daemon's key file, and take effect at once. To
rotate a key, add the new one on every site, and then retire the old one on each.
No link is interrupted.

Examples:
  rmirror keys --add new.key
  rmirror keys --retire 5d41402a`,
	Flags: slices.Concat([]cli.Flag{
		&cli.StringFlag{Name: "add", Usage: "add the key in `FILE`"},
		&cli.StringFlag{Name: "retire", Usage: "stop using the key with this `ID`"},
		switchFlag("force", "retire a key even if that ends links"),
		switchFlag("reload", "read the key file and the NBD certificates again, as SIGHUP does"),
	}, keyLabelFlags(), []cli.Flag{jsonFlag}),
	Action: func(c *cli.Context) error {
		label, err := keyLabels(c)
		switch {
		case err != nil:
			return err
		case c.IsSet("add") && c.IsSet("retire"):
			return misuse(c, "adds a key or retires one, not both at once")
		case !c.IsSet("add") && (c.IsSet("name") || c.IsSet("groups")):
			return misuse(c, "takes --name and --groups only with --add")
		case c.NArg() > 0:
			return noArguments(c)
		}
		list, err := call(c, control.Keys, control.KeysRequest{Reload: c.Bool("reload")})
		if err == nil && (c.IsSet("add") || c.IsSet("retire")) {
			if err = editKeys(c, list, label); err == nil {
				list, err = call(c, control.Keys, control.KeysRequest{Reload: true})
			}
		}
		if err != nil {
			return err
		}
		return show(c, list, func() { printKeys(c, list) })
	},
}

// editKeys runs as the user, as the daemon need not be allowed to write its key file.
func editKeys(c *cli.Context, list control.KeyList, label keyring.Entry) error {
	return keyring.Edit(list.File, func(file *keyring.File) error {
		if c.IsSet("retire") {
			return retireKey(c, file, list)
		}
		return addKeys(c, file, label)
	})
}

func retireKey(c *cli.Context, file *keyring.File, list control.KeyList) error {
	id := strings.ToLower(strings.TrimSpace(c.String("retire")))
	for _, key := range list.Keys {
		if key.ID == id && len(key.NeededBy) > 0 && !c.Bool("force") {
			return fmt.Errorf("the sites of %s share no other key; add the new key on each first, or end their links with --force", strings.Join(key.NeededBy, ", "))
		}
	}
	own, _ := keyring.New(file.Entries...).AtRest()
	opensStore := list.Store && slices.ContainsFunc(own, func(key transport.Key) bool { return key.ID() == id })
	if opensStore && len(own) == 1 {
		return fmt.Errorf("%s is the only key that opens the object store; first add another that has no --groups", id)
	}
	err := file.Retire(id)
	if err == nil && opensStore {
		fmt.Fprintf(c.App.ErrWriter, "%s will no longer open the object store. Renew the copy of %s that you keep for a disaster.\n", id, list.File)
	}
	return err
}

func addKeys(c *cli.Context, file *keyring.File, label keyring.Entry) error {
	added, err := keyring.ReadFile(c.String("add"))
	if err != nil {
		return err
	}
	for i := range added.Entries {
		e := &added.Entries[i]
		if e.Name = cmp.Or(label.Name, e.Name); label.Groups != nil {
			e.Groups = label.Groups
		}
	}
	return file.Add(added.Entries...)
}

func printKeys(c *cli.Context, list control.KeyList) {
	rows := [][]string{{"KEY", "NAME", "GROUPS", "LINKS", "STATE"}}
	for _, key := range list.Keys {
		state := "accepted"
		if key.Retired {
			state = "retired"
		} else if len(key.NeededBy) > 0 {
			state = "needed by " + strings.Join(key.NeededBy, ", ")
		}
		rows = append(rows, []string{key.ID, cmp.Or(key.Name, "-"), cmp.Or(strings.Join(key.Groups, ","), "(all)"), fmt.Sprint(key.Links), state})
	}
	printTable(c.App.Writer, "", rows)
}
