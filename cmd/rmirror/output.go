package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/urfave/cli/v2"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/timeline"
)

// printable escapes control characters, so that a path or a peer's message cannot
// drive the terminal or break a line.
func printable(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

func say(c *cli.Context, format string, args ...any) {
	fmt.Fprintln(c.App.Writer, printable(fmt.Sprintf(format, args...)))
}

// show prints a result as JSON if that is asked for, and otherwise runs forPeople.
func show[T any](c *cli.Context, result T, forPeople func()) error {
	if !c.Bool("json") {
		forPeople()
		return nil
	}
	encoder := json.NewEncoder(c.App.Writer)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}

func printTable(out io.Writer, indent string, rows [][]string) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = printable(cell)
		}
		fmt.Fprintln(table, indent+strings.Join(row, "\t"))
	}
	table.Flush()
}

const timeFormat = point.TimeFormat

func describePoint(at timeline.Position) string { return point.Describe(at.Point, at.Stamp, nil) }

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// confirm asks before something is destroyed. A script must say --yes.
func confirm(c *cli.Context, what string) error {
	if c.Bool("yes") {
		return nil
	}
	if !isTerminal(os.Stdin) {
		return usageError(fmt.Errorf("this would %s; say -y to confirm", what))
	}
	fmt.Fprintf(os.Stderr, "Really %s? [y/N] ", what)
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-c.Done():
	}
	return errors.New("nothing was removed")
}

// progressBar draws a bar on a terminal, from the first update until done.
func progressBar(label string) (update func(report.Progress), done func()) {
	if !isTerminal(os.Stderr) {
		return func(report.Progress) {}, func() {}
	}
	display := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
	bar := display.AddBar(0,
		mpb.PrependDecorators(decor.Name(label+" ")),
		mpb.AppendDecorators(decor.CountersKibiByte("% .1f of % .1f")))
	update = func(p report.Progress) {
		bar.SetTotal(p.Total, false)
		bar.SetCurrent(p.Done)
	}
	return update, func() {
		bar.Abort(true)
		display.Wait()
	}
}
