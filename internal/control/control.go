// Package control carries commands from the command line to the daemon, over a Unix
// socket that only the site's owner can open.
//
// A connection carries one command. The request is a line of JSON. The answer is
// lines of JSON, each an event, of which the last has a result or an error. An event
// that announces data is followed by that many raw bytes. Hanging up cancels the command.
package control

import (
	"encoding/json"
	"fmt"
	"path/filepath"

	"rmirror/internal/block"
	"rmirror/internal/report"
)

const (
	// Version is the version of this protocol.
	Version = 1

	maxRequestBytes = 64 << 10
	maxDataBytes    = 1 << 20
	// maxSocketPath is what fits the kernel's sun_path.
	maxSocketPath = 107
)

type request struct {
	Version   int             `json:"version"`
	Command   string          `json:"command"`
	Arguments json.RawMessage `json:"arguments"`
}

type event struct {
	Progress *report.Progress `json:"progress,omitempty"`
	Data     *block.Range     `json:"data,omitempty"`
	Result   json.RawMessage  `json:"result,omitempty"`
	Error    string           `json:"error,omitempty"`
}

// Watcher takes what a command produces before its result. In a call, either may be nil.
type Watcher struct {
	Progress func(report.Progress)
	Data     func(offset int64, data []byte) error
}

// SocketPath returns the path of a site's control socket, the longest of its sockets.
func SocketPath(dir string) (string, error) {
	path := filepath.Join(dir, "control.sock")
	if len(path) > maxSocketPath {
		return "", fmt.Errorf("the socket path %s is too long, at %d bytes of at most %d; use a shorter --dir", path, len(path), maxSocketPath)
	}
	return path, nil
}
