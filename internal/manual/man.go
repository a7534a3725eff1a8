package manual

import (
	"fmt"
	"strings"
	"time"
)

// configSyntax is told in the man page and in the sample file.
const configSyntax = `Each line is "name = value", where name is a flag of rmirror serve. A flag on the
command line wins over the file. A relative path starts at the file's folder.
A comment starts with #; put quotes around a value that holds one.
Restart the daemon after a change. Each group's own settings are made with vgchange.`

// Release is what the foot of a man page shows.
type Release struct {
	Version string
	Date    time.Time
}

// page is a man page being written, in roff.
type page struct{ strings.Builder }

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`, "\n.", "\n\\&.")

func newPage(name string, section int, purpose string, release Release) *page {
	p := new(page)
	fmt.Fprintf(p, ".TH %s %d %s \"rmirror %s\"\n.nh\n.ad l\n", strings.ToUpper(name), section, release.Date.Format(time.DateOnly), roff.Replace(release.Version))
	p.put(".SH NAME", name+" - "+purpose)
	return p
}

// put writes a request, and text after it.
func (p *page) put(request, text string) { p.WriteString(request + roff.Replace("\n"+text) + "\n") }

func (p *page) item(term, text string) {
	fmt.Fprintf(p, ".TP\n\\fB%s\\fR", roff.Replace(term))
	p.put("", text)
}

func (p *page) verbatim(request, text string) {
	p.put(request+"\n.nf", text)
	p.WriteString(".fi\n")
}

func (p *page) description(paragraphs []string) {
	request := ".SH DESCRIPTION"
	for _, paragraph := range paragraphs {
		if strings.Contains(paragraph, "\n  ") { // it is laid out by hand
			p.verbatim(request, paragraph)
		} else {
			p.put(request, paragraph)
		}
		request = ".PP"
	}
}

func (p *page) options(c Command) {
	if len(c.Flags) > 0 {
		p.WriteString(".SH OPTIONS\n")
	}
	for _, flags := range c.flagCategories() {
		if category := flags[0].Category; category != "" {
			fmt.Fprintf(p, ".SS %s\n", roff.Replace(category))
		}
		for _, f := range flags {
			p.item(f.synopsis(), f.meaningAndDefault())
		}
	}
}

// ManPages returns the man pages by their paths, such as man8/rmirror.8. The settings
// are those of the configuration file.
func (p Program) ManPages(settings []Flag, release Release) map[string]string {
	pages := map[string]string{"man8/rmirror.8": p.mainPage(release), "man5/rmirror.conf.5": configPage(settings, release)}
	for _, c := range p.Commands {
		out := newPage("rmirror-"+c.Name, 8, c.Usage, release)
		out.put(".SH SYNOPSIS", c.synopsis())
		out.description(c.Paragraphs)
		out.options(c)
		out.verbatim(".SH EXAMPLES", strings.Join(c.Examples, "\n"))
		out.put(".SH SEE ALSO", "rmirror(8)")
		pages["man8/rmirror-"+c.Name+".8"] = out.String()
	}
	return pages
}

func (p Program) mainPage(release Release) string {
	out := newPage(p.Name, 8, p.Usage, release)
	out.put(".SH SYNOPSIS", "rmirror COMMAND [flags] [names]")
	out.description(append([]string{"Flags may stand before or after names. Each command has a page, such as rmirror-vgcreate(8)."}, p.Paragraphs...))
	out.options(p.Command)
	out.item("--version", "Name the build and its format versions.")
	out.WriteString(".SH COMMANDS\n")
	for _, commands := range p.categories() {
		fmt.Fprintf(out, ".SS %s\n", roff.Replace(commands[0].Category))
		for _, c := range commands {
			out.item(c.Name, sentence(c.Usage))
		}
	}
	out.put(".SH EXIT STATUS", "0 if done, 1 if it failed, 2 for wrong usage, and 3 if a check found a problem.")
	out.put(".SH SEE ALSO", "rmirror.conf(5). The manual is in /usr/share/doc/rmirror/docs; begin with tutorial.md.")
	return out.String()
}

func configPage(settings []Flag, release Release) string {
	out := newPage("rmirror.conf", 5, "the flags of the rmirror daemon, in a file", release)
	out.put(".SH SYNOPSIS", "/etc/rmirror/rmirror.conf")
	out.description([]string{configSyntax, "Commands read this file when root runs them with no --dir. --config names another file."})
	out.WriteString(".SH SETTINGS\n")
	for _, f := range settings {
		out.item(f.assignment(), f.meaningAndDefault())
	}
	out.put(".SH SEE ALSO", "rmirror(8), rmirror-serve(8)")
	return out.String()
}

func (f Flag) assignment() string {
	if f.Value == "" {
		return f.Name + " = true"
	}
	return f.Name + " = " + f.Value
}

// SampleConfig returns a configuration file that sets the given values, and shows the
// other settings as comments.
func SampleConfig(settings []Flag, values map[string]string) string {
	text := "# " + strings.ReplaceAll(configSyntax, "\n", "\n# ") + "\n"
	for _, f := range settings {
		line := "#" + f.assignment()
		if value, given := values[f.Name]; given {
			line = f.Name + " = " + value
		}
		text += "\n# " + f.meaningAndDefault() + "\n" + line + "\n"
	}
	return text
}
