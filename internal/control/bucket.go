package control

import (
	"rmirror/internal/report"
	"rmirror/internal/timeline"
)

// The commands on a group in an object store.
var (
	WaitStored = Command[Group, timeline.Point]{"wait-stored"}
	Collect    = Command[Group, *report.Store]{"collect"}
	Scrub      = Command[Group, report.Scrub]{"scrub"}
)
