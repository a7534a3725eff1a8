package manual

import (
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

var (
	flagInText = regexp.MustCompile(`(^|[\s(])(--?[a-z][a-z0-9-]*|\$[A-Z_]+[A-Za-z/_]*)`)
	markup     = strings.NewReplacer(`\`, `\\`, "|", `\|`, "*", `\*`, "<", `\<`, "[", `\[`)
)

// markdown makes prose safe as Markdown, and sets its flags and variables as code.
func markdown(prose string) string {
	return flagInText.ReplaceAllString(markup.Replace(prose), "$1`$2`")
}

// reference is a page being written. Flags that several commands share stand in it once.
type reference struct {
	strings.Builder
	tables []flagTable
}

type flagTable struct {
	command string
	flags   []Flag
}

// Reference returns the reference of every command and flag, in Markdown.
func (p Program) Reference() string {
	var r reference
	r.WriteString("# Command reference\n\n`make reference` writes this page from the commands' definitions. [Commands](commands.md) has the forms of values,\n" +
		"the exit statuses and the JSON, and [Limits](limits.md) the bounds.\n\n| Topic | Commands |\n|---|---|\n")
	for _, commands := range p.categories() {
		var links []string
		for _, c := range commands {
			links = append(links, fmt.Sprintf("[%s](#%[1]s)", c.Name))
		}
		fmt.Fprintf(&r, "| %s | %s |\n", commands[0].Category, strings.Join(links, ", "))
	}
	r.WriteString("\nEvery command takes `--help`, and these:\n")
	r.flags(p.Name, p.Flags)
	for _, commands := range p.categories() {
		fmt.Fprintf(&r, "\n## %s\n", commands[0].Category)
		for _, c := range commands {
			r.command(c)
		}
	}
	return r.String()
}

func (r *reference) command(c Command) {
	fmt.Fprintf(r, "\n### %s\n\n`%s`: %s.\n", c.Name, c.synopsis(), markdown(c.Usage))
	for _, paragraph := range c.Paragraphs {
		if strings.Contains(paragraph, "\n  ") { // it is laid out by hand
			fmt.Fprintf(r, "\n```text\n%s\n```\n", paragraph)
		} else {
			fmt.Fprintf(r, "\n%s\n", markdown(paragraph))
		}
	}
	fmt.Fprintf(r, "\n```sh\n%s\n```\n", strings.Join(c.Examples, "\n"))
	for _, flags := range c.flagCategories() {
		r.flags(c.Name, flags)
	}
}

func (r *reference) flags(command string, flags []Flag) {
	const worthSharing = 5
	heading := cmp.Or(flags[0].Category, "Flags")
	i := slices.IndexFunc(r.tables, func(t flagTable) bool {
		return slices.EqualFunc(t.flags, flags, func(a, b Flag) bool { return a.Name == b.Name })
	})
	if i < 0 || len(flags) < worthSharing {
		r.tables = append(r.tables, flagTable{command, flags})
	} else {
		fmt.Fprintf(r, "\n%s: as for [%s](#%[2]s)", heading, r.tables[i].command)
		flags = slices.DeleteFunc(flags, func(f Flag) bool {
			return slices.ContainsFunc(r.tables[i].flags, func(earlier Flag) bool { return reflect.DeepEqual(f, earlier) })
		})
		if len(flags) == 0 {
			r.WriteString(".\n")
			return
		}
		r.WriteString(", but:\n")
	}
	fmt.Fprintf(r, "\n| %s | Meaning | Default |\n|---|---|---|\n", heading)
	for _, f := range flags {
		fmt.Fprintf(r, "| `%s` | %s | %s |\n", strings.ReplaceAll(f.synopsis(), "|", `\|`), markdown(f.meaning()), markdown(f.Default))
	}
}
