package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"

	"github.com/urfave/cli/v2"

	"rmirror/internal/config"
	"rmirror/internal/manual"
	"rmirror/internal/settings"
)

const hostConfig = "/etc/rmirror/rmirror.conf"

var configFlag = &cli.StringFlag{Name: "config", EnvVars: []string{"RMIRROR_CONFIG"}, Usage: "read the daemon's flags, and --dir, from `FILE`",
	DefaultText: hostConfig + " for root, unless --dir is given"}

// configSettings returns what a configuration file may set for a command that runs the daemon.
func configSettings(command *cli.Command) []manual.Flag {
	return manual.Flags(append(slices.Clone(command.Flags), dirFlag)...)
}

// readConfig reads the site's configuration file, if it has one. The host's file is
// about the host's site, and so does not apply to a folder that is named.
func readConfig(c *cli.Context) (config.File, error) {
	path, err := parsed(c, "config", absolutePath)
	switch {
	case path != "":
		return config.Read(path)
	case slices.Contains(os.Args, "--config") || slices.Contains(os.Args, "--config="):
		return nil, err
	case c.String("dir") != "" || os.Geteuid() != 0:
		return nil, nil
	}
	file, err := config.Read(hostConfig)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return file, err
}

// configuredDir returns the state folder that the configuration file names, or "". It
// looks at no other line, so that a mistake there never stands in the way of a restore.
func configuredDir(c *cli.Context) (string, error) {
	file, err := readConfig(c)
	if err != nil {
		return "", err
	}
	if file, err = file.Only(dirFlag.Name).Resolve(manual.Flags(dirFlag)); len(file) == 0 {
		return "", usageError(err)
	}
	return file[0].Value, nil
}

// configured gives an action the flags in the configuration file.
func configured(action cli.ActionFunc) cli.ActionFunc {
	return func(c *cli.Context) error {
		file, err := readConfig(c)
		if err != nil {
			return err
		}
		if file, err = applyConfig(c, file); err != nil {
			return usageError(err)
		}
		return blameConfig(action(c), file)
	}
}

// applyConfig sets the flags that the command line leaves out, and returns their settings.
func applyConfig(c *cli.Context, file config.File) (config.File, error) {
	flags := configSettings(c.Command)
	for _, o := range settings.Options {
		if lines := file.Only(o.Name); len(lines) > 0 {
			return nil, lines[0].Errorf("%s is a setting of each group; make it with rmirror vgchange --%[1]s", o.Name)
		}
	}
	file, err := file.Resolve(flags)
	if err != nil {
		return nil, err
	}
	file = slices.DeleteFunc(file, func(s config.Setting) bool { return c.IsSet(s.Name) && (s.Name != "dir" || c.String("dir") != "") })
	for _, s := range file {
		if c.Set(s.Name, s.Value) != nil {
			return nil, s.Errorf("%.40q is no valid value for %s", s.Value, s.Name)
		}
	}
	return file, nil
}

var flagInMessage = regexp.MustCompile(`--([a-z][a-z-]+)`)

// blameConfig adds the line to an error about a flag that came from the file.
func blameConfig(err error, file config.File) error {
	if err == nil {
		return nil
	}
	for _, flag := range flagInMessage.FindAllStringSubmatch(err.Error(), -1) {
		if lines := file.Only(flag[1]); len(lines) > 0 {
			return fmt.Errorf("%w (%s is set in %s, line %d)", err, flag[1], lines[0].Path, lines[0].Line)
		}
	}
	return err
}
