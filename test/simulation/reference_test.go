package simulation

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
)

// content is a whole group: the bytes of each volume, by name.
type content map[string][]byte

type fingerprint uint64

func (c content) names() []string { return slices.Sorted(maps.Keys(c)) }

func (c content) fingerprint() fingerprint {
	var summary []byte
	for _, name := range c.names() {
		summary = fmt.Appendf(summary, "%s %d %x;", name, len(c[name]), xxh3.Hash(c[name]))
	}
	return fingerprint(xxh3.Hash(summary))
}

func (c content) clone() content {
	clone := content{}
	for name, data := range c {
		clone[name] = bytes.Clone(data)
	}
	return clone
}

// differences lists the blocks in which c is not as another.
func (c content) differences(other content) (list []string) {
	for _, name := range other.names() {
		ours, theirs := slices.Collect(slices.Chunk(c[name], block.Size)), slices.Collect(slices.Chunk(other[name], block.Size))
		for i := range theirs {
			if i >= len(ours) || !bytes.Equal(ours[i], theirs[i]) {
				list = append(list, fmt.Sprintf("%s:%d", name, i))
			}
		}
	}
	return list
}

func (c content) apply(name string, change block.Change) {
	target := c[name][change.Offset:change.End()]
	clear(target)
	copy(target, change.Data)
}

// history is the reference: every state that one primary's group has passed through,
// or may have. It knows nothing of batches or points.
type history struct {
	states []fingerprint
	// The states up to answered must survive the daemon's death, and up to flushed power loss.
	// Those up to synced must survive it with no help from a peer.
	answered, flushed, synced int
	// now is the content of the last state.
	now content
	// inDoubt says that the primary may hold an earlier state than the last.
	inDoubt, lostPower bool
}

func newHistory() *history {
	return &history{states: []fingerprint{content{}.fingerprint()}, now: content{}}
}

func (h *history) last() int { return len(h.states) - 1 }

// propose adds the state that a request is about to make.
func (h *history) propose(change func(content)) {
	change(h.now)
	h.states = append(h.states, h.now.fingerprint())
}

// find returns the newest place of a state, or -1.
func (h *history) find(c content) int {
	wanted := c.fingerprint()
	for i, state := range slices.Backward(h.states) {
		if state == wanted {
			return i
		}
	}
	return -1
}

// upTo returns the history of a primary that holds c, the state at a place.
func (h *history) upTo(place int, c content) *history {
	return &history{states: slices.Clone(h.states[:place+1]), answered: place, flushed: min(h.flushed, place), synced: min(h.synced, place), now: c.clone()}
}
