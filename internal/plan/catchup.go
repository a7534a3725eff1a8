package plan

// maxRounds ends a catch-up whose rounds shrink too slowly to be of use.
const maxRounds = 10_000

// spills reports whether the batches of so many seconds overflow the spool. While
// a mirror is behind, batches are taken to be cut at the longest interval.
func (in Input) spills(seconds float64) bool {
	_, interval := in.intervalBounds()
	return seconds/interval*in.encodedBytes(interval) > float64(in.SpoolBytes)
}

// catchUp returns how long all the sites take to recover from the outage at once,
// or nil if they never do.
//
// While the backlog is more than the spool holds, it is a set of changed blocks.
// A round sends the set with compression only, and the writes that are made
// meanwhile are the next backlog. One that fits the spool is sent as batches, in
// whatever room the new batches leave on the link.
func (in Input) catchUp(link Rate) *Seconds {
	var elapsed float64
	behind := in.Outage.Seconds()
	for round := 0; in.spills(behind); round++ {
		if round == maxRounds {
			return nil
		}
		changed := min(float64(in.Written)*behind, float64(in.VolumeBytes))
		behind = float64(in.Sites) * in.onLink(changed/in.Compression) / float64(link)
		elapsed += behind
	}
	_, interval := in.intervalBounds()
	busy := in.utilisation(link, interval)
	if busy >= 1 {
		return nil
	}
	total := Seconds(elapsed + behind*busy/(1-busy))
	return &total
}
