package report

import (
	"time"

	"rmirror/internal/meter"
	"rmirror/internal/timeline"
)

// Store describes the part of a group that is in an object store.
type Store struct {
	URL string `json:"url"`
	// Owner names the daemon that last wrote the group, unless that is this one.
	Owner string `json:"owner,omitempty"`
	// Point is what the bucket alone can restore, and 0 until a first copy is there.
	Point     timeline.Point `json:"point"`
	PointTime time.Time      `json:"point_time,omitzero"`
	// LagSeconds is the age of the oldest change that the bucket's point lacks, and
	// PendingBytes what waits in the local folder.
	LagSeconds   float64 `json:"lag_seconds"`
	PendingBytes int64   `json:"pending_bytes"`
	// Problem says why the bucket does not advance, or what in it is damaged.
	Problem string `json:"problem,omitempty"`

	// HotBytes and ColdBytes are the data in use, as it is stored. IndexBytes find it,
	// and GarbageBytes wait for collection.
	HotBytes     int64 `json:"hot_bytes"`
	ColdBytes    int64 `json:"cold_bytes"`
	IndexBytes   int64 `json:"index_bytes"`
	GarbageBytes int64 `json:"garbage_bytes"`
	Objects      int   `json:"objects"`
	// UndeletedObjects are no longer counted above, and are still there, as for a lease.
	UndeletedObjects int `json:"undeleted_objects"`

	WorkingSet
	// The counters start with the daemon. The first three divide the writes to volumes
	// by what they replaced: hot data, cold data, or nothing.
	HotWriteBytes  int64 `json:"hot_write_bytes"`
	ColdWriteBytes int64 `json:"cold_write_bytes"`
	NewWriteBytes  int64 `json:"new_write_bytes"`
	Traffic
}

// WorkingSet describes the blocks that have been written in the present window of a day.
type WorkingSet struct {
	WorkingSetBytes int64 `json:"working_set_bytes"`
	// ActiveSetBytes is the smallest part of it that took 90% of the writes.
	ActiveSetBytes int64 `json:"active_set_bytes"`
	// Correlation compares the writes to each block with those in the window before,
	// from 0 to 1. It is nil in the first window.
	Correlation *float64 `json:"working_set_correlation,omitempty"`
}

// Traffic counts the requests to an object store.
type Traffic = meter.Traffic

// Scrub is the result of reading a group back from its bucket.
type Scrub struct {
	Objects int   `json:"objects"`
	Bytes   int64 `json:"bytes"`
	Damaged int   `json:"damaged"`
	// Problems describes the first MaxDifferences of those that are damaged.
	Problems []string `json:"problems"`
}
