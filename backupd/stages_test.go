package backupd

import (
	"errors"
	"strings"
	"testing"

	"rmirror/internal/timeline"
)

func TestAFullPeerDropsOnlyWhatItsPrimaryHasSynced(t *testing.T) {
	stages, link := NewStages(2500, 1), new(Link)
	hold := func(point timeline.Point) error {
		return stages.hold(link, timeline.Position{Point: point}, make([]byte, 1024))
	}
	if err := errors.Join(stages.begin(link, timeline.Position{}), hold(1), hold(2)); err != nil {
		t.Fatal(err)
	}
	if err := hold(3); err == nil || !strings.Contains(err.Error(), "--memory-size") {
		t.Fatalf("a third batch, with none synced, gives %v", err)
	}
	if err := errors.Join(stages.settle(link, []byte(`{"synced":1}`)), hold(3)); err != nil {
		t.Fatal(err)
	}
	if held := stages.groups[link.Hello.Group].batches; len(held) != 2 || held[0].point != 2 {
		t.Errorf("it holds %d batches, from point %d", len(held), held[0].point)
	}
}
