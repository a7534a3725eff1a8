// Package report defines what the commands report. The JSON names are a promise
// to scripts: fields may be added, and never renamed or removed.
package report

import (
	"fmt"
	"time"

	"rmirror/internal/meter"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/units"
)

// Status describes a site.
type Status struct {
	Groups []Group `json:"groups"`
	// Listen and NBD are the TCP addresses on which it accepts primaries and NBD clients.
	Listen string `json:"listen,omitempty"`
	NBD    string `json:"nbd,omitempty"`
	// HTTP is the address of its dashboard and metrics.
	HTTP string `json:"http,omitempty"`
}

// Group describes one group on one site.
type Group struct {
	Name string     `json:"name"`
	Role store.Role `json:"role"`
	// Point is the newest durable point, and 0 until a first copy is whole.
	Point     timeline.Point `json:"point"`
	PointTime time.Time      `json:"point_time,omitzero"`
	// Problem says why the group cannot work here, if it cannot.
	Problem string `json:"problem,omitempty"`
	Path    string `json:"path"`

	IntervalMillis float64 `json:"interval_ms"`
	// The counters start with the daemon. EncodedBytes is the size of the streamed
	// batches, and SavedBytes what coalescing, deltas and compression took off them.
	WrittenBytes int64 `json:"written_bytes"`
	EncodedBytes int64 `json:"encoded_bytes"`
	SavedBytes   int64 `json:"saved_bytes"`
	// Effort is the encoding that the last batch got, such as "deep+zstd".
	Effort string `json:"effort,omitempty"`
	// FlushTime is how long applications' flushes took, and EncodeTime the encoding of batches.
	FlushTime  meter.Timing `json:"flush_time,omitzero"`
	EncodeTime meter.Timing `json:"encode_time,omitzero"`

	// Quorum is set on a primary whose flushes wait for peers.
	Quorum *Quorum `json:"quorum,omitempty"`
	// MemoryOnly says that the site has no volumes. HeldBytes is the newest batches in its memory.
	MemoryOnly bool  `json:"memory_only,omitempty"`
	HeldBytes  int64 `json:"held_bytes,omitempty"`

	Settings settings.Settings `json:"settings"`
	Volumes  []Volume          `json:"volumes"`
	Mirrors  []Mirror          `json:"mirrors"`

	// Primary, on a mirror, is where the link comes from, while there is one.
	Primary    string `json:"primary,omitempty"`
	CatchingUp bool   `json:"catching_up,omitempty"`
	// Diverged lists the points that the site has kept, as the group went on without them.
	Diverged []timeline.Point `json:"diverged_points,omitempty"`
	// History is nil on a site that keeps none.
	History   *Window  `json:"history,omitempty"`
	Snapshots []Volume `json:"snapshots,omitempty"`
	// Store is nil for a group on the local disk.
	Store *Store `json:"store,omitempty"`
}

// Volume describes one volume.
type Volume struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	// URI is where a primary serves it.
	URI     string `json:"uri,omitempty"`
	Device  string `json:"device,omitempty"`
	Adopted string `json:"adopted,omitempty"`
	// Snapshot is nil unless it is one.
	Snapshot *Snapshot `json:"snapshot,omitempty"`
}

// State is how a mirror is doing.
type State string

// The states. The last three come with a reason.
const (
	Streaming    State = "streaming"
	CatchingUp   State = "catching-up"
	Disconnected State = "disconnected"
	Diverged     State = "diverged"
	Failed       State = "failed"
)

// Mirror describes a mirror, as its primary sees it.
type Mirror struct {
	Address string         `json:"address"`
	State   State          `json:"state"`
	Reason  string         `json:"reason,omitempty"`
	Point   timeline.Point `json:"point"`
	// LagSeconds is the age of the oldest write that the mirror lacks.
	LagSeconds   float64 `json:"lag_seconds"`
	PendingBytes int64   `json:"pending_bytes"`
	SentBytes    int64   `json:"sent_bytes"`
	// RoundTripMillis is how long the link took to answer when it was opened.
	RoundTripMillis float64  `json:"round_trip_ms,omitempty"`
	CatchUp         *CatchUp `json:"catch_up,omitempty"`
	// LinkTime is how long batches took to arrive, and CommitTime how long the mirror then took to reply.
	LinkTime   meter.Timing `json:"link_time,omitzero"`
	CommitTime meter.Timing `json:"commit_time,omitzero"`
	// Damage says that blocks on the mirror were found changed, until verify finds none.
	Damage string `json:"damage,omitempty"`
	// MemoryOnly says that it has no volumes, and InStep that flushes can wait for it.
	MemoryOnly bool `json:"memory_only,omitempty"`
	InStep     bool `json:"in_step,omitempty"`
	// Mirrors are those that it relays to.
	Mirrors []Mirror `json:"mirrors,omitempty"`
}

// Describe returns the mirror's state, with the reason for it.
func (m Mirror) Describe() string {
	if m.Reason == "" {
		return string(m.State)
	}
	return string(m.State) + " (" + m.Reason + ")"
}

// DescribeFully adds the progress of a catch-up, and the kind of mirror.
func (m Mirror) DescribeFully() string {
	if m.MemoryOnly {
		return m.Describe() + ", memory-only"
	}
	return m.Describe() + m.describeCatchUp()
}

func (m Mirror) ifAway() string {
	if m.State != Disconnected {
		return ""
	}
	return ", and " + m.Describe()
}

// CatchUp is the progress of a catch-up. Mirror.PendingBytes is what remains.
type CatchUp struct {
	DoneBytes int64 `json:"done_bytes"`
	// Comparing says that the sites are still finding out what differs.
	Comparing bool `json:"comparing"`
	// SecondsLeft is absent while there is no estimate.
	SecondsLeft float64 `json:"seconds_left,omitempty"`
}

// SizeBytes returns the size of all the group's volumes.
func (g Group) SizeBytes() (total int64) {
	for _, v := range g.Volumes {
		total += v.SizeBytes
	}
	return total
}

// OnlyCopy reports whether the site is a primary with no mirror that has a disk.
func (g Group) OnlyCopy() bool { return g.Role == store.Primary && g.DiskMirrors() == 0 }

// Alarms lists what an administrator must look at. A mirror that is merely away is
// not among them until it lacks a write that is older than the RPO.
func (g Group) Alarms() (alarms []string) {
	if g.Problem != "" {
		alarms = append(alarms, g.Problem)
	}
	if g.Store != nil && g.Store.Problem != "" && g.Store.Problem != g.Problem {
		alarms = append(alarms, g.Store.Problem)
	}
	if g.History != nil && g.History.Damage != "" {
		alarms = append(alarms, g.History.Damage)
	}
	if g.Role == store.Fenced {
		alarms = append(alarms, "another site has been promoted, so this one takes no writes; run demote here")
	}
	if g.Quorum != nil && g.Quorum.State != Met {
		alarms = append(alarms, g.Quorum.alarm())
	}
	for m := range Walk(g.Mirrors) {
		if m.State == Diverged || m.State == Failed {
			alarms = append(alarms, fmt.Sprintf("the mirror at %s has %s: %s", m.Address, m.State, m.Reason))
		}
		switch {
		case m.MemoryOnly:
		case m.LagSeconds > g.Settings.RPO.Seconds():
			alarms = append(alarms, fmt.Sprintf("the mirror at %s is %s behind, past the RPO of %v",
				m.Address, units.Seconds(m.LagSeconds), g.Settings.RPO)+m.ifAway())
		case m.State == CatchingUp && m.Point == 0:
			alarms = append(alarms, fmt.Sprintf("the mirror at %s has none of this site's points until its catch-up ends", m.Address))
		}
		if m.Damage != "" {
			alarms = append(alarms, fmt.Sprintf("the mirror at %s is damaged: %s", m.Address, m.Damage))
		}
	}
	return alarms
}

// Verification is the result of comparing a group with one mirror.
type Verification struct {
	Address        string         `json:"address"`
	Point          timeline.Point `json:"point"`
	DifferingBytes int64          `json:"differing_bytes"`
	// Differences lists the first MaxDifferences.
	Differences []Difference `json:"differences"`
	Repaired    bool         `json:"repaired"`
}

// MaxDifferences bounds Verification.Differences.
const MaxDifferences = 100

// Difference is a range in which a mirror differs from its primary.
type Difference struct {
	Volume string `json:"volume"`
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
}

// Progress is how far long work has come.
type Progress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}
