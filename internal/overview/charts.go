package overview

import (
	"fmt"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/units"
)

// Chart is values over time, on a scale from 0 to Top.
type Chart struct {
	Title    string  `json:"title"`
	Top      float64 `json:"top"`
	TopLabel string  `json:"top_label"`
	// Limit, unless 0, is a line that the values should stay under.
	Limit      float64 `json:"limit,omitempty"`
	LimitLabel string  `json:"limit_label,omitempty"`
	// Width is the number of values that fill the chart, and Span the time that they cover.
	Width int    `json:"width"`
	Span  string `json:"span"`
	Lines []Line `json:"lines"`
}

// Line is one quantity in a chart. Its last value is the present one.
type Line struct {
	Name   string    `json:"name"`
	Now    string    `json:"now"`
	Values []float32 `json:"values"`
}

// add draws a line, and makes room for it.
func (c *Chart) add(name string, values samples, label func(float64) string) {
	c.Lines = append(c.Lines, Line{name, label(values.latest()), append([]float32{}, values...)})
	for _, value := range values {
		c.Top = max(c.Top, float64(value))
	}
	c.TopLabel = label(c.Top)
}

// fit widens the chart with its lines, so that a daemon's first minute is not a sliver.
func (c *Chart) fit(step time.Duration) {
	const notch = maxSamples / 10
	c.Width = notch
	for _, line := range c.Lines {
		c.Width = max(c.Width, (len(line.Values)+notch-1)/notch*notch)
	}
	c.Span = units.Seconds(step.Seconds() * float64(c.Width))
}

func (t *groupTrend) lagChart(g report.Group, step time.Duration) Chart {
	rpo := g.Settings.RPO
	c := Chart{Title: "Lag against the RPO", Top: 1.25 * rpo.Seconds(), Limit: rpo.Seconds(), LimitLabel: "RPO " + rpo.String()}
	for way, m := range g.Routes() {
		if !m.MemoryOnly { // the RPO does not apply to it
			c.add(way.String(), orNew(t.mirrors[way]).lag, units.Seconds)
		}
	}
	c.fit(step)
	return c
}

func (t *groupTrend) bytesChart(g report.Group, step time.Duration) Chart {
	perSecond := func(bytes float64) string { return units.Size(int64(bytes)) + "/s" }
	c := Chart{Title: "Written against sent", Top: 1 << 10}
	for _, m := range g.Mirrors {
		c.add("sent to "+m.Address, t.own(m).sent.perSecond, perSecond)
	}
	if g.Role == store.Primary {
		c.add("written", t.written.perSecond, perSecond)
	} else {
		c.Title = "Relayed"
	}
	c.fit(step)
	return c
}

// Stage is a stage of the pipeline, as it has been of late.
type Stage struct {
	Name string `json:"name"`
	// Share is the part of the time for which it was busy, and Each says how long one run took.
	Share   float64 `json:"share"`
	Each    string  `json:"each"`
	Busiest bool    `json:"busiest"`

	remedy string
}

// saturated is the share from which a stage holds the others up.
const saturated = 0.7

func (t *groupTrend) stages(g report.Group) (stages []Stage, bottleneck string) {
	add := func(name string, l load, remedy string) {
		share, each := l.usage()
		stages = append(stages, Stage{Name: name, Share: share, Each: units.Seconds(each), remedy: remedy})
	}
	if g.Role == store.Primary {
		add("flushing", t.flush, "Applications wait for the journal's disk, or for the peers of --ack.")
		add("encoding", t.encode, "It needs more CPU, or less effort from --delta and --compress.")
	}
	for _, m := range g.Mirrors {
		add("the link to "+m.Address, t.own(m).link, "It needs more bandwidth, or a higher --bwlimit.")
		add("committing at "+m.Address, t.own(m).commit, "That mirror needs a faster disk or CPU.")
	}
	busiest := &stages[0]
	for i := range stages {
		if stages[i].Share > busiest.Share {
			busiest = &stages[i]
		}
	}
	switch busiest.Busiest = busiest.Share > 0; {
	case !busiest.Busiest:
		return stages, "The pipeline is idle."
	case busiest.Share < saturated:
		return stages, fmt.Sprintf("No stage is a bottleneck. The busiest is %s.", busiest.Name)
	}
	return stages, fmt.Sprintf("The bottleneck is %s. %s", busiest.Name, busiest.remedy)
}
