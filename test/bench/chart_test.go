//go:build bench

package bench

import (
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/testtool"
)

// chart is an SVG file in the folder "charts", drawn by gnuplot.
type chart struct {
	name, title, xLabel, yLabel string
	// labels are the places on the x axis.
	labels []string
}

// series has the figures for each of a chart's labels. They are drawn as the median and the range.
type series struct {
	name    string
	figures []samples
}

func (c chart) drawBars(t testing.TB, all ...series) {
	t.Helper()
	c.draw(t, "set style histogram errorbars gap 1 linewidth 1; set style fill solid 0.6", "using 2:3:4:xtic(1) with histograms", all)
}

func (c chart) drawLines(t testing.TB, all ...series) {
	t.Helper()
	c.draw(t, "set offsets 0.5, 0.5", "using 0:2:3:4:xtic(1) with yerrorlines pointtype 7 pointsize 0.5", all)
}

func (c chart) draw(t testing.TB, preamble, style string, all []series) {
	t.Helper()
	all = slices.DeleteFunc(all, func(s series) bool { return math.IsNaN(slices.Concat(s.figures...).median()) })
	if *outFolder == "" || len(all) == 0 {
		return
	}
	testtool.Need(t, "gnuplot")
	quote := func(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
	file := "charts/" + c.name + ".svg"
	var script strings.Builder
	fmt.Fprintf(&script, `set encoding utf8; set terminal svg size 720,360 font 'sans-serif,12' noenhanced background 'white'
		set output %s; set title %s; set xlabel %s; set ylabel %s
		set yrange [0:*]; set grid ytics; set border 3; set tics nomirror; set key below
		set linetype 1 linecolor '#0072b2'; set linetype 2 linecolor '#d55e00'; set linetype 3 linecolor '#009e73'
		%s`+"\n", quote(outPath(t, file)), quote(c.title), quote(c.xLabel), quote(c.yLabel), preamble)
	var plots []string
	for i, s := range all {
		fmt.Fprintf(&script, "$series%d << END\n", i)
		for at, figures := range s.figures {
			fmt.Fprintf(&script, "%q %g %g %g\n", c.labels[at], figures.median(), figures.lowest(), figures.highest())
		}
		script.WriteString("END\n")
		plots = append(plots, fmt.Sprintf("$series%d %s title %s", i, style, quote(s.name)))
	}
	command := exec.Command("gnuplot", "--default-settings")
	command.Stdin = strings.NewReader(script.String() + "plot " + strings.Join(plots, ", ") + "\n")
	finish(t, command)
	publish(t, fmt.Sprintf("\n![%s](%s)\n", c.title, file))
}
