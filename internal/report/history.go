package report

import (
	"time"

	"rmirror/internal/timeline"
)

// Moment is a point, and when its primary sealed it.
type Moment struct {
	Point timeline.Point `json:"point"`
	Time  time.Time      `json:"time"`
}

// Window says how far back a site can restore a group.
type Window struct {
	Oldest Moment `json:"oldest"`
	// Bytes is the size of the log and its index.
	Bytes        int64   `json:"bytes"`
	LimitBytes   int64   `json:"limit_bytes"`
	LimitSeconds float64 `json:"limit_seconds"`
	Marks        int     `json:"marks"`
	Gaps         int     `json:"gaps"`
	// Damage says which points cannot be trusted to restore, if there are any.
	Damage string `json:"damage,omitempty"`
}

// History lists what a site can restore of a group.
type History struct {
	Group        string  `json:"group"`
	Oldest       Moment  `json:"oldest"`
	Newest       Moment  `json:"newest"`
	Bytes        int64   `json:"bytes"`
	LimitBytes   int64   `json:"limit_bytes"`
	LimitSeconds float64 `json:"limit_seconds"`
	Damage       string  `json:"damage,omitempty"`

	Gaps     []Gap      `json:"gaps"`
	Branches []Branch   `json:"branches,omitempty"`
	Marks    []Mark     `json:"marks"`
	Activity []Activity `json:"activity"`
}

// Gap lies between two points that can be restored. Those between them never arrived.
type Gap struct {
	After  Moment `json:"after"`
	Before Moment `json:"before"`
}

// Branch is points that were given up for another lineage: those after Common, up to Last.
type Branch struct {
	Common timeline.Point `json:"common"`
	Last   Moment         `json:"last"`
}

// Mark is a point with a name.
type Mark struct {
	Name string `json:"name"`
	Moment
}

// Activity is what the points that were sealed in some time changed. Point is the last before them.
type Activity struct {
	From           time.Time      `json:"from"`
	To             time.Time      `json:"to"`
	Point          timeline.Point `json:"point"`
	Points         uint64         `json:"points"`
	WrittenBytes   int64          `json:"written_bytes"`
	DiscardedBytes int64          `json:"discarded_bytes"`
}

// Snapshot says what a writable snapshot began as.
type Snapshot struct {
	Origin string `json:"origin"`
	Moment
}

// MomentOf returns the moment of a point.
func MomentOf(point timeline.Point, stamp timeline.Stamp) Moment { return Moment{point, stamp.Time()} }
