// Package version names this build, and the formats that it writes.
package version

import (
	"cmp"
	"runtime/debug"
	"time"

	"rmirror/batch"
	"rmirror/internal/attach"
	"rmirror/internal/backlog"
	"rmirror/internal/bucket"
	"rmirror/internal/bucketkey"
	"rmirror/internal/bucketlog"
	"rmirror/internal/control"
	"rmirror/internal/cow"
	"rmirror/internal/history"
	"rmirror/internal/journal"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/transport"
)

// release is set by the linker, for a build that git cannot name.
var release string

// Build says what this program was built from.
type Build struct {
	// Version is a tag, or else is made of the commit's time and hash.
	Version string
	// Time is that of the commit, or else the present.
	Time time.Time
}

// OfBuild returns what the Go toolchain has recorded.
func OfBuild() Build {
	info, known := debug.ReadBuildInfo()
	if !known {
		info = new(debug.BuildInfo)
	}
	b := Build{Version: cmp.Or(release, info.Main.Version, "(devel)"), Time: time.Now()}
	for _, setting := range info.Settings {
		if committed, err := time.Parse(time.RFC3339, setting.Value); setting.Key == "vcs.time" && err == nil {
			b.Time = committed
		}
	}
	return b
}

// Format is something that one build writes and another may read.
type Format struct {
	Name    string `json:"name"`
	Version int    `json:"version"`
}

// Formats lists every format, at the version that this build writes.
func Formats() []Format {
	return []Format{
		{"group", store.Version},
		{"journal", journal.Version},
		{"backlog", backlog.Version},
		{"snapshot", cow.Version},
		{"history", history.Version},
		{"pointer", site.PointerVersion},
		{"attachments", attach.RosterVersion},
		{"objects", bucketkey.Version},
		{"pending", bucketlog.Version},
		{"ledger", bucket.LedgerVersion},
		{"store", bucket.BindingVersion},
		{"batch", batch.Version},
		{"link", transport.Version},
		{"control", control.Version},
	}
}
