//go:build bench

package bench

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

const (
	mebibyte    = 1 << 20
	memoryLimit = 256 // MiB, for each daemon
	absent      = "–"
)

// samples holds one figure from each round. The statistics of none are NaN.
type samples []float64

// collect takes one figure from each result, and leaves out NaN, which means none.
func collect[Result any](results []Result, figure func(Result) float64) (s samples) {
	for _, r := range results {
		if value := figure(r); !math.IsNaN(value) {
			s = append(s, value)
		}
	}
	return s
}

func (s samples) median() float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// percentile returns the least figure that a percentage of them do not exceed.
func (s samples) percentile(percent float64) float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	return slices.Sorted(slices.Values(s))[int(math.Ceil(percent/100*float64(len(s))))-1]
}

func (s samples) mean() float64 {
	var sum float64
	for _, value := range s {
		sum += value
	}
	return sum / float64(len(s))
}

func (s samples) lowest() float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	return slices.Min(s)
}

func (s samples) highest() float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	return slices.Max(s)
}

// String gives the median, and the range in brackets.
func (s samples) String() string {
	if len(s) < 2 {
		return number(s.median())
	}
	return fmt.Sprintf("%s (%s–%s)", number(s.median()), number(s.lowest()), number(s.highest()))
}

// number writes four digits, or more before the point.
func number(value float64) string {
	if math.IsNaN(value) {
		return absent
	}
	decimals := 0
	for limit := 1000.0; math.Abs(value) < limit && decimals < 3; limit /= 10 {
		decimals++
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}

func times(ratio float64) string {
	if math.IsNaN(ratio) {
		return absent
	}
	return number(ratio) + "×"
}

// verdict says whether a figure meets its target, unless it was not measured.
func verdict(figure float64, target string, met bool) string {
	switch {
	case math.IsNaN(figure):
		return absent
	case met:
		return target + ": met"
	}
	return target + ": MISSED"
}

func atLeast(ratio, target float64) string {
	return verdict(ratio, fmt.Sprintf("≥ %g×", target), ratio >= target)
}

func below(figure, limit float64) string {
	return verdict(figure, fmt.Sprintf("< %g", limit), figure < limit)
}

// peakMemory is the most that rmirror's daemons had resident, in MiB. It is NaN for a peer.
type peakMemory struct{ primary, mirror float64 }

const memoryHeading = "Peak MiB, primary / mirror"

// memoryCell judges the worst of all results.
func memoryCell[Result any](results []Result, memory func(Result) peakMemory) string {
	primary := collect(results, func(r Result) float64 { return memory(r).primary }).highest()
	mirror := collect(results, func(r Result) float64 { return memory(r).mirror }).highest()
	worst := max(primary, mirror)
	return verdict(worst, fmt.Sprintf("%.0f / %.0f, < %d", primary, mirror, memoryLimit), worst < memoryLimit)
}

// table is a Markdown table under a title and a note. Its first row is the heading.
type table struct {
	title, note string
	// unrepeated says that it has no measurements of its own.
	unrepeated bool
	rows       [][]string
}

func (tb *table) add(cells ...string) { tb.rows = append(tb.rows, cells) }

// addWith adds a row of cells, and then of last.
func (tb *table) addWith(last []string, cells ...string) { tb.add(append(cells, last...)...) }

// dropEmptyColumns removes those that have nothing below their heading.
func (tb *table) dropEmptyColumns() {
	for column := len(tb.rows[0]) - 1; column > 0; column-- {
		if !slices.ContainsFunc(tb.rows[1:], func(row []string) bool { return row[column] != absent }) {
			for i, row := range tb.rows {
				tb.rows[i] = slices.Concat(row[:column], row[column+1:])
			}
		}
	}
}

func (tb *table) print(t testing.TB) {
	t.Helper()
	tb.dropEmptyColumns()
	widths := make([]int, len(tb.rows[0]))
	rule := make([]string, len(widths))
	for column := range widths {
		for _, row := range tb.rows {
			widths[column] = max(widths[column], utf8.RuneCountInString(row[column]))
		}
		rule[column] = strings.Repeat("-", widths[column])
	}
	var text strings.Builder
	fmt.Fprintf(&text, "\n### %s\n\n%s", tb.title, tb.note)
	if !tb.unrepeated {
		fmt.Fprintf(&text, " Rounds: %d.", rounds(t))
		if *extraFlags != "" {
			fmt.Fprintf(&text, " rmirror also has `%s`.", *extraFlags)
		}
	}
	text.WriteString("\n")
	for _, row := range slices.Insert(slices.Clone(tb.rows), 1, rule) {
		text.WriteString("\n|")
		for column, cell := range row {
			fmt.Fprintf(&text, " %-*s |", widths[column], cell)
		}
	}
	publish(t, text.String()+"\n")
}

// publish prints Markdown, and adds it to the benchmark's file.
func publish(t testing.TB, text string) {
	t.Helper()
	fmt.Println(text)
	if *outFolder != "" {
		name := benchmarkName(t)
		printed[name] += text
		check(t, os.WriteFile(outPath(t, name+".md"), []byte(printed[name]), 0o644))
	}
}

// printed holds each benchmark's tables so far. They replace those of an earlier run.
var printed = map[string]string{}

func outPath(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(*outFolder, name)
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	return path
}
