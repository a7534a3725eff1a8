package main

import (
	"os"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestFlagsMoveBeforeNames(t *testing.T) {
	for line, want := range map[string]string{
		"lvcreate db -n data -L10G":        "lvcreate -n data -L 10G -- db",
		"status db --dir /x --json":        "--dir /x status --json -- db",
		"vgcreate db --coalesce=false":     "vgcreate --coalesce=false -- db",
		"lvremove -y db/data":              "lvremove -y -- db/data",
		"restore -o --force db/data":       "restore -o --force -- db/data",
		"keygen -- --json":                 "keygen -- --json",
		"--dir status status":              "--dir status status --",
		"vgcreate status --rpo":            "vgcreate --rpo",
		"help vgcreate":                    "help vgcreate",
		"lvextend db/data --size=+1G -h":   "lvextend --size=+1G -h -- db/data",
		"vgcreate --mirror a db -mirror b": "vgcreate --mirror a -mirror b -- db",
	} {
		if got := strings.Join(flagsFirst(newApp(), strings.Fields("rmirror "+line))[1:], " "); got != want {
			t.Errorf("%s became %s, not %s", line, got, want)
		}
	}
}

func TestEachCommandHasExamplesThatParse(t *testing.T) {
	for _, command := range newApp().VisibleCommands() {
		examples := strings.Split(command.Description, "\n  rmirror ")[1:]
		if len(examples) == 0 {
			t.Errorf("%s has no example", command.Name)
		}
		for _, example := range examples {
			ran, dry := false, *command
			dry.Action = func(*cli.Context) error { ran = true; return nil }
			app := newApp()
			app.Commands = []*cli.Command{&dry}
			if err := app.Run(flagsFirst(app, strings.Fields("rmirror "+example))); err != nil || !ran {
				t.Errorf("%s: %v", example, err)
			}
		}
	}
}

func TestTheReferenceIsCurrent(t *testing.T) {
	kept, err := os.ReadFile("../../docs/reference.md")
	if err != nil {
		t.Fatal(err)
	}
	var generated strings.Builder
	app := newApp()
	app.Writer = &generated
	if err := app.Run([]string{"rmirror", "manual"}); err != nil {
		t.Fatal(err)
	}
	if generated.String() != string(kept) {
		t.Error("docs/reference.md is out of date; run make reference")
	}
}

func TestTextCannotDriveTheTerminal(t *testing.T) {
	if got, want := printable("größe\x1b[2J\r\n"), `größe\x1b[2J\r\n`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
