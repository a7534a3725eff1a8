// Package manual derives all that describes the command line from its definitions:
// the reference, the man pages, a sample configuration file, and completions.
package manual

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// Program is a command line.
type Program struct {
	Command
	Commands []Command
}

// Command is a command, or the program itself.
type Command struct {
	Name, Category, Usage string
	// Arguments is the form of its names, such as VG/LV.
	Arguments  string
	Paragraphs []string
	Examples   []string
	Flags      []Flag
}

// Flag is a flag. Its names have no hyphens before them.
type Flag struct {
	Name    string
	Aliases []string
	// Value is the kind of its value, such as SIZE or on|off. It is "" for a switch.
	Value                    string
	Usage, Default, Category string
	Variables                []string
	Repeats                  bool
}

// Describe returns what an app shows in its help.
func Describe(app *cli.App) Program {
	p := Program{Command: describe(&cli.Command{Name: app.Name, Usage: app.Usage, Description: app.Description, Flags: app.Flags})}
	for _, command := range app.VisibleCommands() {
		if command.Name != "help" {
			p.Commands = append(p.Commands, describe(command))
		}
	}
	return p
}

func describe(command *cli.Command) Command {
	c := Command{Name: command.Name, Category: command.Category, Usage: command.Usage, Arguments: command.ArgsUsage, Flags: Flags(command.Flags...)}
	for paragraph := range strings.SplitSeq(command.Description, "\n\n") {
		if heading, examples, _ := strings.Cut(paragraph, "\n"); heading == "Example:" || heading == "Examples:" {
			for line := range strings.Lines(examples) {
				c.Examples = append(c.Examples, strings.TrimSpace(line))
			}
		} else if paragraph != "" {
			c.Paragraphs = append(c.Paragraphs, paragraph)
		}
	}
	return c
}

// Flags describes flags, but for hidden ones, --help and --version.
func Flags(definitions ...cli.Flag) (flags []Flag) {
	for _, definition := range definitions {
		if visible, ok := definition.(cli.VisibleFlag); ok && !visible.IsVisible() || definition == cli.HelpFlag || definition == cli.VersionFlag {
			continue
		}
		flags = append(flags, describeFlag(definition.(cli.DocGenerationFlag)))
	}
	return flags
}

func describeFlag(definition cli.DocGenerationFlag) Flag {
	f := Flag{
		Name: definition.Names()[0], Aliases: definition.Names()[1:], Variables: definition.GetEnvVars(),
		Usage: strings.ReplaceAll(definition.GetUsage(), "`", ""), Default: strings.Trim(definition.GetDefaultText(), `"`),
	}
	if categorized, ok := definition.(cli.CategorizableFlag); ok {
		f.Category = categorized.GetCategory()
	}
	if slice, ok := definition.(cli.DocGenerationSliceFlag); ok {
		f.Repeats = slice.IsSliceFlag()
	}
	if quoted := strings.Split(definition.GetUsage(), "`"); definition.TakesValue() && len(quoted) > 2 {
		f.Value = quoted[1]
	} else if definition.TakesValue() {
		f.Value = "VALUE"
	} else if switched, ok := definition.(*cli.BoolFlag); ok {
		f.Default = switched.DefaultText
	}
	return f
}

// IsPath reports whether the flag names a file or a folder.
func (f Flag) IsPath() bool { return isPath(f.Value) }

func isPath(kind string) bool { return slices.Contains([]string{"FILE", "FOLDER", "PATH"}, kind) }

// spellings returns the flag's names as they are typed.
func (f Flag) spellings() (words []string) {
	for _, name := range append([]string{f.Name}, f.Aliases...) {
		words = append(words, "--"[:min(2, len(name))]+name)
	}
	return words
}

// Find returns a command, and whether there is one of that name.
func (p Program) Find(name string) (Command, bool) {
	i := slices.IndexFunc(p.Commands, func(c Command) bool { return c.Name == name })
	if i < 0 {
		return Command{}, false
	}
	return p.Commands[i], true
}

// sections splits commands or flags into runs of one category.
func sections[T any](items []T, category func(T) string) (runs [][]T) {
	var order []string
	for _, item := range items {
		i := slices.Index(order, category(item))
		if i < 0 {
			i, order, runs = len(order), append(order, category(item)), append(runs, nil)
		}
		runs[i] = append(runs[i], item)
	}
	return runs
}

func (p Program) categories() [][]Command {
	return sections(p.Commands, func(c Command) string { return c.Category })
}

func (c Command) flagCategories() [][]Flag {
	return sections(c.Flags, func(f Flag) string { return f.Category })
}

func (c Command) synopsis() string {
	words := []string{"rmirror", c.Name}
	if len(c.Flags) > 0 {
		words = append(words, "[flags]")
	}
	return strings.TrimSpace(strings.Join(append(words, c.Arguments), " "))
}

func (f Flag) synopsis() string {
	return strings.TrimSpace(strings.Join(f.spellings(), ", ") + " " + f.Value)
}

// meaning is the flag's usage as sentences, without its default.
func (f Flag) meaning() string {
	text := sentence(f.Usage)
	if f.Repeats {
		text += " May be repeated."
	}
	for _, variable := range f.Variables {
		text += " Also $" + variable + "."
	}
	return text
}

func (f Flag) meaningAndDefault() string {
	if f.Default == "" {
		return f.meaning()
	}
	return f.meaning() + " Default: " + f.Default + "."
}

func sentence(usage string) string {
	if usage == "" {
		return ""
	}
	return strings.ToUpper(usage[:1]) + usage[1:] + "."
}
