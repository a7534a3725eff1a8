package control

import "rmirror/internal/keyring"

// Keys lists the daemon's keys.
var Keys = Command[KeysRequest, KeyList]{"keys"}

// KeysRequest may have the daemon read its key file and certificates again first.
type KeysRequest struct {
	Reload bool `json:"reload,omitempty"`
}

// KeyList describes the keys that a daemon holds, and no secret.
type KeyList struct {
	File string        `json:"file"`
	Keys []keyring.Use `json:"keys"`
	// Store says that the daemon has an object store, which its own keys open.
	Store bool `json:"store,omitempty"`
}
