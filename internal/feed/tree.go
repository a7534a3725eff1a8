package feed

import (
	"context"
	"slices"

	"rmirror/internal/report"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

func (f *Feed) noteTree(tree wire.Tree) {
	f.cursor.NoteRelays(len(tree.Mirrors) > 0)
	f.mu.Update(func() { f.tree, f.treeKnown = tree.Mirrors, true })
}

// seenThrough turns what a relay has said of its mirrors into what they lack of this
// site: all that the relay lacks, too.
func seenThrough(relay report.Mirror, mirrors []report.Mirror) []report.Mirror {
	seen := slices.Clone(mirrors)
	for i := range seen {
		m := &seen[i]
		m.LagSeconds, m.PendingBytes, m.InStep = max(m.LagSeconds, relay.LagSeconds), m.PendingBytes+relay.PendingBytes, false
		if broken := m.State == report.Failed || m.State == report.Diverged; !broken && relay.State != report.Streaming && relay.State != report.CatchingUp {
			m.State, m.Reason, m.CatchUp = report.Disconnected, "its relay is "+string(relay.State), nil
		}
		m.Mirrors = seenThrough(relay, m.Mirrors)
	}
	return seen
}

// firstLacking returns a mirror of a tree that is not known to hold a point.
func firstLacking(tree []report.Mirror, point timeline.Point) (report.Mirror, bool) {
	for m := range report.Walk(tree) {
		if m.Point < point || m.State == report.Failed || m.State == report.Diverged || m.State == report.CatchingUp {
			return m, true
		}
	}
	return report.Mirror{}, false
}

// awaitTree waits until all that the mirror relays to hold a point, or it is removed.
func (f *Feed) awaitTree(ctx context.Context, point timeline.Point) error {
	defer f.mu.NotifyAtEnd(f.ctx)()
	return f.mu.When(ctx, func() bool {
		_, lacking := firstLacking(f.tree, point)
		return f.treeKnown && !lacking || f.ctx.Err() != nil
	})
}
