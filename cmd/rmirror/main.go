// Command rmirror is a remote-mirror volume manager.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"rmirror/internal/version"
)

// The exit statuses.
const (
	exitFailed  = 1
	exitUsage   = 2
	exitProblem = 3
)

// exitError is an error with an exit status other than exitFailed.
type exitError struct {
	error
	status int
}

func usageError(err error) error {
	if err == nil {
		return nil
	}
	return exitError{err, exitUsage}
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	app := newApp()
	if err := app.RunContext(ctx, flagsFirst(app, os.Args)); err != nil {
		fail(err)
	}
}

// fail ends the program with one line.
func fail(err error) {
	fmt.Fprintln(os.Stderr, "rmirror:", printable(strings.ReplaceAll(err.Error(), "\n", "; ")))
	if exit, special := errors.AsType[exitError](err); special {
		os.Exit(exit.status)
	}
	os.Exit(exitFailed)
}

func newApp() *cli.App {
	return &cli.App{
		Name:    "rmirror",
		Usage:   "mirror block volumes to another site",
		Version: version.OfBuild().Version,
		Flags:   []cli.Flag{dirFlag, configFlag},
		Commands: slices.Concat(
			inCategory("Sites", demoCommand, keygenCommand, keysCommand, certgenCommand, serveCommand, backupdCommand),
			inCategory("Groups and volumes", vgcreateCommand, vgchangeCommand, vgremoveCommand,
				lvcreateCommand, lvextendCommand, lvremoveCommand, attachCommand, detachCommand, seedCommand),
			inCategory("Reports", vgsCommand, lvsCommand, statusCommand, planCommand),
			inCategory("Recovery", waitCommand, verifyCommand, scrubCommand, collectCommand, markCommand, historyCommand, restoreCommand, switchoverCommand, promoteCommand, demoteCommand),
			inCategory("Shell", completionCommand, completeCommand, manualCommand),
		),
		Description:               "To see it work, run: rmirror demo\nEach command's --help has an example.",
		DisableSliceFlagSeparator: true,
		OnUsageError:              onUsageError,
		ExitErrHandler:            func(*cli.Context, error) {},
		Action: func(c *cli.Context) error {
			if c.NArg() == 0 {
				return errors.Join(cli.ShowAppHelp(c), usageError(errors.New("name a command")))
			}
			return noSuchCommand(c.Args().First())
		},
		CommandNotFound: func(_ *cli.Context, name string) { fail(noSuchCommand(name)) },
	}
}

func inCategory(category string, commands ...*cli.Command) []*cli.Command {
	for _, command := range commands {
		command.Category, command.OnUsageError, command.HideHelpCommand = category, onUsageError, true
	}
	return commands
}

func onUsageError(c *cli.Context, err error, _ bool) error {
	return usageError(fmt.Errorf("%s; see %s --help", reword(err.Error()), c.Command.HelpName))
}

// longFlag finds a flag's name as the parser writes it, with one hyphen.
var longFlag = regexp.MustCompile(` -([a-z][a-z-]+)(: parse error)?$`)

// reword turns the flag parser's messages into the words and spelling of the help.
func reword(message string) string {
	return strings.NewReplacer(
		"flag provided but not defined:", "there is no flag", "flag needs an argument:", "a value must follow",
		"invalid boolean value", "invalid value", "for flag -", "for -",
	).Replace(longFlag.ReplaceAllString(message, " --$1"))
}

func noSuchCommand(name string) error {
	return usageError(fmt.Errorf("there is no command %.40q; rmirror --help lists them", name))
}
