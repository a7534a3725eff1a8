package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"rmirror/internal/address"
	"rmirror/internal/block"
	"rmirror/internal/control"
	"rmirror/internal/settings"
	"rmirror/internal/site"
)

var (
	dirFlag = &cli.StringFlag{Name: "dir", EnvVars: []string{"RMIRROR_DIR"}, Usage: "the site's state `FOLDER`",
		DefaultText: "/var/lib/rmirror for root, else $XDG_STATE_HOME/rmirror"}
	jsonFlag = &cli.BoolFlag{Name: "json", Usage: "print JSON", DisableDefaultText: true}

	globalFlags = []string{dirFlag.Name, configFlag.Name}
)

func switchFlag(name, usage string, aliases ...string) cli.Flag {
	return &cli.BoolFlag{Name: name, Aliases: aliases, Usage: usage, DisableDefaultText: true}
}

// flagsFirst moves a command's flags before its names, and the global ones before the command,
// so that they may stand anywhere, as in LVM. It also splits -L10G in two.
func flagsFirst(app *cli.App, args []string) []string {
	var command *cli.Command
	var global, flags, names []string
	for rest := args[1:]; len(rest) > 0; {
		word := rest[0]
		name, _, hasValue := strings.Cut(strings.TrimLeft(word, "-"), "=")
		taken := []string{word}
		switch rest = rest[1:]; {
		case word == "--":
			names, rest = append(names, rest...), nil
			continue
		case !strings.HasPrefix(word, "-") || name == "":
			if command == nil && len(names) == 0 {
				command = app.Command(word)
			}
			names = append(names, word)
			continue
		case (slices.Contains(globalFlags, name) || takesValue(command, name)) && !hasValue:
			if len(rest) == 0 { // the parser says so, if the flag stays last
				return slices.Concat(args[:1], global, names[:min(1, len(names))], flags, taken)
			}
			taken, rest = append(taken, rest[0]), rest[1:]
		case word[1] != '-' && len(name) > 1 && !takesValue(command, name) && takesValue(command, name[:1]):
			taken = []string{word[:2], word[2:]}
		}
		if slices.Contains(globalFlags, name) || command == nil {
			global = append(global, taken...)
		} else {
			flags = append(flags, taken...)
		}
	}
	if command == nil {
		return slices.Concat(args[:1], global, names)
	}
	return slices.Concat(args[:1], global, names[:1], flags, []string{"--"}, names[1:])
}

func takesValue(command *cli.Command, name string) bool {
	return command != nil && slices.ContainsFunc(command.Flags, func(flag cli.Flag) bool {
		_, isSwitch := flag.(*cli.BoolFlag)
		return !isSwitch && slices.Contains(flag.Names(), name)
	})
}

// siteDir returns the site's state folder, as an absolute path.
func siteDir(c *cli.Context) (string, error) {
	switch dir := c.String("dir"); {
	case dir != "":
		return filepath.Abs(dir)
	case slices.Contains(os.Args, "--dir") || slices.Contains(os.Args, "--dir="):
		return "", usageError(errors.New("--dir is empty"))
	}
	if dir, err := configuredDir(c); dir != "" || err != nil {
		return dir, err
	}
	if os.Geteuid() == 0 {
		return "/var/lib/rmirror", nil
	}
	home, err := os.UserHomeDir()
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "rmirror"), nil
	}
	return filepath.Join(home, ".local", "state", "rmirror"), err
}

// call runs a command in the site's daemon.
func call[Request, Result any](c *cli.Context, command control.Command[Request, Result], request Request) (Result, error) {
	return callWatching(c, command, request, control.Watcher{})
}

func callWatching[Request, Result any](c *cli.Context, command control.Command[Request, Result], request Request, watch control.Watcher) (result Result, err error) {
	dir, err := siteDir(c)
	if err != nil {
		return result, err
	}
	return command.Call(c.Context, dir, request, watch)
}

// misuse returns a usage error that shows the command's first example.
func misuse(c *cli.Context, problem string) error {
	_, examples, _ := strings.Cut(c.Command.Description, "\n  rmirror ")
	example, _, _ := strings.Cut(examples, "\n")
	return usageError(fmt.Errorf("%s %s, as in: rmirror %s", c.Command.Name, problem, example))
}

func noArguments(c *cli.Context) error {
	if c.NArg() > 0 {
		return misuse(c, "takes no name")
	}
	return nil
}

func groupArgument(c *cli.Context) (string, error) {
	if c.NArg() != 1 {
		return "", misuse(c, "needs the name of one group")
	}
	return c.Args().First(), usageError(block.CheckName(c.Args().First()))
}

func volumeArgument(c *cli.Context) (site.Name, error) {
	if c.NArg() != 1 {
		return site.Name{}, misuse(c, "needs the name of one volume")
	}
	name, err := site.ParseName(c.Args().First())
	return name, usageError(err)
}

// parsed reads a flag, or the default if it is not given.
func parsed[T any](c *cli.Context, flag string, parse func(string) (T, error)) (value T, err error) {
	if c.String(flag) == "" && !c.IsSet(flag) {
		return value, nil
	}
	if value, err = parse(c.String(flag)); err != nil {
		err = usageError(fmt.Errorf("--%s: %w", flag, err))
	}
	return value, err
}

func absolutePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("the path is empty")
	}
	return filepath.Abs(text)
}

func peers(c *cli.Context, flag string) (addresses []string, err error) {
	for _, text := range c.StringSlice(flag) {
		peer, failure := address.Peer(text)
		addresses, err = append(addresses, peer), cmp.Or(err, usageError(failure))
	}
	return addresses, err
}

func settingFlags() (flags []cli.Flag) {
	for _, o := range settings.Options {
		if o.Switch {
			flags = append(flags, &cli.BoolFlag{Name: o.Name, Usage: o.Usage, DefaultText: o.Default, Category: "Settings"})
		} else {
			flags = append(flags, &cli.StringFlag{Name: o.Name, Usage: o.Usage, DefaultText: o.Default, Category: "Settings"})
		}
	}
	return flags
}

// settingChanges returns the settings that are given, and the defaults with them applied.
func settingChanges(c *cli.Context) (settings.Changes, settings.Settings, error) {
	changes, result := settings.Changes{}, settings.Default()
	for _, o := range settings.Options {
		if !c.IsSet(o.Name) {
			continue
		}
		if o.Switch && c.NArg() > 1 && slices.Contains(c.Args().Slice(), "false") {
			return nil, result, usageError(fmt.Errorf("write --%s=false, with no space", o.Name))
		}
		changes[o.Name] = c.String(o.Name)
	}
	err := changes.Apply(&result)
	return changes, result, usageError(err)
}
