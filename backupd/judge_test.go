package backupd

import (
	"errors"
	"testing"

	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

func TestWhoMayFeedASite(t *testing.T) {
	old := timeline.Lineage{{ID: 1, Term: 1, First: 1}}
	hello := wire.Hello{Position: timeline.Position{Lineage: old.With(timeline.Epoch{ID: 2, Term: 2, First: 11}), Point: 20}}
	for name, c := range map[string]struct {
		role        store.Role
		term        timeline.Term
		point       timeline.Point
		surrendered bool
		want        wire.Cause
	}{
		"a mirror that is behind":                   {store.Mirror, 1, 10, false, ""},
		"a mirror that was ahead at the promotion":  {store.Mirror, 1, 11, false, ""},
		"a mirror that knows of a newer primary":    {store.Mirror, 3, 5, true, wire.Superseded},
		"a fenced site, until it is demoted":        {store.Fenced, 2, 10, false, wire.Diverged},
		"a primary, even one that has kept a point": {store.Primary, 2, 10, true, wire.Diverged},
	} {
		err := judge(hello, store.Config{Role: c.role, Term: c.term}, timeline.Position{Lineage: old, Point: c.point}, c.surrendered)
		if got := causeOf(err); got != c.want {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}

func causeOf(err error) wire.Cause {
	if refusal, refused := errors.AsType[*wire.Refusal](err); refused {
		return refusal.Cause
	}
	return ""
}

func TestAMirrorThatIsAheadInOneTermFollowsOnlyAfterACrash(t *testing.T) {
	lineage := timeline.Lineage{{ID: 1, Term: 1, First: 1}}
	for name, c := range map[string]struct {
		cuts        []timeline.Point
		point       timeline.Point
		surrendered bool
		want        wire.Cause
	}{
		"a primary from a backup":               {nil, 11, false, wire.Diverged},
		"the same, after demote --force":        {nil, 11, true, ""},
		"a primary that crashed there":          {[]timeline.Point{3, 10}, 11, false, ""},
		"a primary that crashed elsewhere":      {[]timeline.Point{3}, 11, false, wire.Diverged},
		"more ahead than a crash could explain": {[]timeline.Point{10}, 11 + store.MaxUnsynced, false, wire.Diverged},
	} {
		hello := wire.Hello{Position: timeline.Position{Lineage: lineage, Point: 10}, Briefing: wire.Briefing{Cuts: c.cuts}}
		err := judge(hello, store.Config{Role: store.Mirror, Term: 1}, timeline.Position{Lineage: lineage, Point: c.point}, c.surrendered)
		if got := causeOf(err); got != c.want {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}
