package control

import (
	"rmirror/internal/report"
	"rmirror/internal/site"
	"rmirror/internal/timeline"
)

// The commands about a group's past.
var (
	Mark            = Command[MarkRequest, timeline.Position]{"mark"}
	History         = Command[HistoryRequest, report.History]{"history"}
	CreateSnapshots = Command[SnapshotRequest, []report.Volume]{"snapshot"}
)

// MarkRequest names a group's present point.
type MarkRequest struct {
	Group string `json:"group"`
	Mark  string `json:"mark"`
}

// HistoryRequest asks what can be restored.
type HistoryRequest struct {
	Group  string      `json:"group"`
	Period site.Period `json:"period"`
	Check  bool        `json:"check,omitempty"`
}

// SnapshotRequest opens volumes at one point.
type SnapshotRequest struct {
	Group     string             `json:"group"`
	At        string             `json:"at,omitempty"`
	Snapshots []site.NewSnapshot `json:"snapshots"`
}
