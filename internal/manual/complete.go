package manual

import (
	"embed"
	"slices"
	"strings"
)

//go:embed shells
var shells embed.FS

// CompletionScript returns what makes a shell ask the program for completions, and
// whether the shell is known.
func CompletionScript(shell string) (string, bool) {
	script, err := shells.ReadFile("shells/rmirror." + shell)
	return string(script), err == nil
}

// Completion is what may stand in place of a word.
type Completion struct {
	Words []string
	// Paths says that the shell should offer files instead.
	Paths bool
}

// Site returns the names of a site's groups, or with volumes of its volumes, given the
// values of the flags that have been typed.
type Site func(flags map[string]string, volumes bool) []string

// Complete completes the last of the words that follow the program's name.
func (p Program) Complete(words []string, site Site) Completion {
	if len(words) == 0 {
		words = []string{""}
	}
	word := words[len(words)-1]
	line := p.follow(words[:len(words)-1])
	kind, lead := line.nextName(), ""
	var offers []string
	switch name, _, hasValue := strings.Cut(word, "="); {
	case line.awaited != nil:
		kind = line.awaited.Value
	case strings.HasPrefix(word, "-") && hasValue:
		if kind, lead = "", name+"="; line.flag(name) != nil {
			kind = line.flag(name).Value
		}
	case strings.HasPrefix(word, "-"):
		kind, offers = "", []string{"--help"}
		for _, f := range line.flags {
			offers = append(offers, f.spellings()[0])
		}
	case line.command.Name == "":
		for _, c := range p.Commands {
			offers = append(offers, c.Name)
		}
	}
	switch {
	case isPath(kind):
		return Completion{Paths: true}
	case kind == "VG" || kind == "VG/LV":
		offers = site(line.values, kind == "VG/LV")
	case strings.Contains(kind, "|"):
		offers = slices.DeleteFunc(strings.Split(kind, "|"), func(choice string) bool { return choice != strings.ToLower(choice) })
	}
	var c Completion
	for _, offer := range offers {
		if strings.HasPrefix(lead+offer, word) {
			c.Words = append(c.Words, lead+offer)
		}
	}
	return c
}

// typed is a command line so far.
type typed struct {
	command Command
	flags   []Flag
	values  map[string]string
	// awaited is the flag whose value comes next, if any.
	awaited *Flag
	names   int
}

func (p Program) follow(words []string) typed {
	line := typed{flags: p.Flags, values: map[string]string{}}
	for _, word := range words {
		name, value, hasValue := strings.Cut(word, "=")
		switch flag := line.flag(name); {
		case line.awaited != nil:
			line.values[line.awaited.Name], line.awaited = word, nil
		case flag != nil && flag.Value != "" && !hasValue:
			line.awaited = flag
		case flag != nil:
			line.values[flag.Name] = value
		case line.command.Name == "":
			line.command, _ = p.Find(word)
			line.flags = slices.Concat(line.command.Flags, p.Flags)
		default:
			line.names++
		}
	}
	return line
}

// nextName returns the kind of the name that comes next in the command's first form.
func (t typed) nextName() string {
	form, _, _ := strings.Cut(t.command.Arguments, ",")
	kinds, i := strings.Fields(form), t.names
	if strings.Contains(form, "...") {
		i = min(i, len(kinds)-1)
	}
	if i >= len(kinds) {
		return ""
	}
	return strings.Trim(kinds[i], "[.]")
}

func (t typed) flag(word string) *Flag {
	for _, f := range t.flags {
		if slices.Contains(f.spellings(), word) {
			return &f
		}
	}
	return nil
}
