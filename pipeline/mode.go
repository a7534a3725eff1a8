// Package pipeline is the cooperative pipeline's policy, the same on both sites:
// how stages overlap, how a stage fans out, and how long a batch stays open.
package pipeline

// Mode says how a site spreads a batch's work over its cores.
type Mode string

const (
	// Serial finishes one batch before it starts the next, on one core.
	Serial Mode = "serial"
	// Fine overlaps two stages: one batch is computed while the one before is
	// sent, or committed.
	Fine Mode = "fine"
	// Threaded works on the parts of one batch in parallel.
	Threaded Mode = "threaded"
	// Hybrid is both Fine and Threaded.
	Hybrid Mode = "hybrid"
)

// Overlaps reports whether a site's two stages run at once.
func (m Mode) Overlaps() bool { return m == Fine || m == Hybrid }

// Workers returns how many parts a stage works on at once, on a site with that
// many threads.
func (m Mode) Workers(threads int) int {
	if m == Threaded || m == Hybrid {
		return max(1, threads)
	}
	return 1
}
