// Package overview turns a site's status, sampled over time, into what a person wants
// to know first. The dashboard and status --watch only draw it.
package overview

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/units"
)

// maxDetailed bounds the groups that are shown in full.
const maxDetailed = 12

// Site answers whether the data is safe, and then goes into detail.
type Site struct {
	Level    Level  `json:"level"`
	Headline string `json:"headline"`
	Reason   string `json:"reason"`
	// Groups and then Others are all groups, worst first.
	Groups []Group   `json:"groups"`
	Others []Summary `json:"others,omitempty"`
}

// Summary is a group in a line.
type Summary struct {
	Name string     `json:"name"`
	Role store.Role `json:"role"`
	Verdict
}

// Group is a group in full.
type Group struct {
	Summary
	Facts   []Fact   `json:"facts,omitempty"`
	Mirrors []Mirror `json:"mirrors,omitempty"`
	Charts  []Chart  `json:"charts,omitempty"`
	Stages  []Stage  `json:"stages,omitempty"`
	// Bottleneck says in words what Stages show.
	Bottleneck string   `json:"bottleneck,omitempty"`
	History    *History `json:"history,omitempty"`

	keepsHistory bool
}

// Fact is a value with its label.
type Fact struct {
	Label string `json:"label"`
	Value string `json:"value"`
}

// Mirror is a row in a table of mirrors.
type Mirror struct {
	Address string `json:"address"`
	Level   Level  `json:"level"`
	State   string `json:"state"`
	Point   string `json:"point"`
	Lag     string `json:"lag"`
	Pending string `json:"pending"`
	Sent    string `json:"sent"`
}

// Show describes the status, with the trend so far. The group named first is shown in
// full and at the top, however it fares.
func (t *Trend) Show(status report.Status, first string) Site {
	summaries, byName := make([]Summary, len(status.Groups)), map[string]report.Group{}
	for i, g := range status.Groups {
		summaries[i], byName[g.Name] = Summary{g.Name, g.Role, judge(g)}, g
	}
	slices.SortStableFunc(summaries, func(a, b Summary) int { return cmp.Compare(b.Level.rank(), a.Level.rank()) })
	site := Site{Groups: []Group{}}
	site.Level, site.Headline, site.Reason = answer(summaries)
	if i := slices.IndexFunc(summaries, func(s Summary) bool { return s.Name == first }); i > 0 {
		summaries = slices.Concat(summaries[i:i+1], summaries[:i], summaries[i+1:])
	}
	detailed := min(len(summaries), maxDetailed)
	for _, summary := range summaries[:detailed] {
		site.Groups = append(site.Groups, orNew(t.groups[summary.Name]).show(summary, byName[summary.Name], t.Step))
	}
	site.Others = summaries[detailed:]
	return site
}

func (t *groupTrend) show(summary Summary, g report.Group, step time.Duration) Group {
	shown := Group{Summary: summary, Facts: facts(g)}
	// Reading a primary's history would seal its open batch, and looking must change nothing.
	shown.keepsHistory = g.History != nil && g.Role != store.Primary
	for way, m := range g.Routes() {
		shown.Mirrors = append(shown.Mirrors, Mirror{
			Address: way.String(), Level: mirrorLevel(g, m), State: m.DescribeFully(), Point: fmt.Sprint(m.Point),
			Lag: units.Seconds(m.LagSeconds), Pending: units.Size(m.PendingBytes), Sent: units.Size(m.SentBytes),
		})
	}
	if len(g.Mirrors) > 0 {
		shown.Charts = []Chart{t.lagChart(g, step), t.bytesChart(g, step)}
		shown.Stages, shown.Bottleneck = t.stages(g)
	}
	return shown
}

func facts(g report.Group) (facts []Fact) {
	if g.Point == 0 {
		return nil
	}
	add := func(label, value string) { facts = append(facts, Fact{label, value}) }
	add("Newest point", fmt.Sprintf("%d (%s)", g.Point, clock(g.PointTime)))
	if !g.MemoryOnly {
		add("Volumes", fmt.Sprintf("%d (%s)", len(g.Volumes), units.Size(g.SizeBytes())))
	}
	if g.MemoryOnly || g.HeldBytes > 0 {
		add("Held in memory", units.Size(g.HeldBytes))
	}
	if g.Primary != "" {
		add("Primary", g.Primary)
	}
	if g.Role == store.Primary {
		add("RPO", g.Settings.RPO.String())
		add("Written", units.Size(g.WrittenBytes))
		add("Interval", units.Seconds(g.IntervalMillis/1000))
	}
	if q := g.Quorum; q != nil {
		add("Flushes wait for", fmt.Sprintf("peers' %s (%d in step, %d required)", g.Settings.Ack, q.Present, q.Required))
	}
	if g.EncodedBytes > 0 {
		add("Encoding", g.Effort)
	}
	if h := g.History; h != nil {
		add("History since", clock(h.Oldest.Time))
		add("History's size", fmt.Sprintf("%s of %s", units.Size(h.Bytes), units.Size(h.LimitBytes)))
	}
	if len(g.Snapshots) > 0 {
		add("Snapshots", fmt.Sprint(len(g.Snapshots)))
	}
	if s := g.Store; s != nil && s.Owner == "" {
		add("Object store", fmt.Sprintf("point %d, %s behind", s.Point, units.Seconds(s.LagSeconds)))
		add("Stored", fmt.Sprintf("%s hot, %s cold", units.Size(s.HotBytes), units.Size(s.ColdBytes)))
	}
	if len(g.Diverged) > 0 {
		add("Diverged points kept", fmt.Sprint(len(g.Diverged)))
	}
	return facts
}

func describePoint(g report.Group) string {
	return fmt.Sprintf("point %d (%s)", g.Point, clock(g.PointTime))
}

func clock(at time.Time) string { return at.Local().Format(time.DateTime + " MST") }
