package main

import (
	"context"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/control"
	"rmirror/internal/manual"
)

var completionCommand = &cli.Command{
	Name:      "completion",
	Usage:     "print the script that makes a shell complete commands, flags and names",
	ArgsUsage: "bash|zsh|fish",
	Description: `The packages install these. Otherwise, have the shell source one when it starts.

Example:
  rmirror completion bash`,
	Action: func(c *cli.Context) error {
		script, known := manual.CompletionScript(c.Args().First())
		if c.NArg() != 1 || !known {
			return misuse(c, "needs bash, zsh or fish")
		}
		_, err := fmt.Fprint(c.App.Writer, script)
		return err
	},
}

// completeCommand is what those scripts call, with the words that have been typed.
var completeCommand = &cli.Command{
	Name:   "complete",
	Hidden: true,
	Action: func(c *cli.Context) error {
		completion := manual.Describe(c.App).Complete(c.Args().Slice(), func(flags map[string]string, volumes bool) []string {
			return namesOnSite(c, flags, volumes)
		})
		if completion.Paths {
			say(c, ":paths")
		}
		for _, word := range completion.Words {
			say(c, "%s", word)
		}
		return nil
	},
}

// namesOnSite asks the daemon. If that does not answer at once, there is nothing to offer.
func namesOnSite(c *cli.Context, flags map[string]string, volumes bool) (names []string) {
	for _, name := range globalFlags {
		if value, typed := flags[name]; typed {
			_ = c.Set(name, value) // any text will do
		}
	}
	ctx, cancel := context.WithTimeout(c.Context, 2*time.Second)
	defer cancel()
	c.Context = ctx
	status, _ := call(c, control.Status, control.Nothing{})
	for _, group := range status.Groups {
		if !volumes {
			names = append(names, group.Name)
			continue
		}
		for _, volume := range group.Volumes {
			names = append(names, group.Name+"/"+volume.Name)
		}
	}
	return names
}
