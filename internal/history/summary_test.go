package history

import (
	"slices"
	"testing"

	"rmirror/internal/block"
)

func TestAReleasedVolumeNeedsAnImageOnlyAsLargeAsItHasBeenSince(t *testing.T) {
	replacing := func(size int64, released ...block.VolumeID) *entry {
		e := &entry{first: true}
		e.Events = &Events{Layout: &block.Layout{Volumes: []block.Volume{{ID: 1, Size: size}}}, Released: released}
		return e
	}
	entries := []*entry{replacing(2 << 20), replacing(3<<20, 1), replacing(1 << 20)}
	for end, want := range map[int][]block.Volume{1: {{ID: 1, Size: 2 << 20}}, 2: nil, 3: {{ID: 1, Size: 1 << 20}}} {
		for cut := range end + 1 {
			var older, newer summary
			for _, e := range entries[:cut] {
				older.add(e, 0, 0)
			}
			for _, e := range entries[cut:end] {
				newer.add(e, 0, 0)
			}
			if older.merge(&newer); !slices.Equal(older.Volumes, want) {
				t.Errorf("%d entries, cut after %d, need %v", end, cut, older.Volumes)
			}
		}
	}
}
