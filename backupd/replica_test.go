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
		"a mirror with writes of its own":           {store.Mirror, 1, 11, false, wire.Diverged},
		"the same, after demote --force":            {store.Mirror, 1, 11, true, ""},
		"a mirror that knows of a newer primary":    {store.Mirror, 3, 5, true, wire.Superseded},
		"a fenced site, until it is demoted":        {store.Fenced, 2, 10, false, wire.Diverged},
		"a primary, even one that has kept a point": {store.Primary, 2, 10, true, wire.Diverged},
	} {
		err := judge(hello, store.Config{Role: c.role, Term: c.term}, timeline.Position{Lineage: old, Point: c.point}, c.surrendered)
		var got wire.Cause
		if refusal, refused := errors.AsType[*wire.Refusal](err); refused {
			got = refusal.Cause
		}
		if got != c.want {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}
