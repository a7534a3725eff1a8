package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"path/filepath"

	"rmirror/internal/disk"
	"rmirror/internal/journal"
)

// Cut is what a group needs, besides the files that are not IsLocal, to be opened
// elsewhere without its journal.
type Cut struct {
	Version uint32 `json:"version"`
	State   saved  `json:"state"`
}

// VolumesPrefix begins the paths of the images, within a group's folder.
const VolumesPrefix = volumesName + "/"

// IsLocal reports whether a name in a group's folder is one that a Cut stands for.
func IsLocal(name string) bool {
	return name == journalName || name == stateName || name == stateName+disk.SpareSuffix
}

// Equal reports whether two cuts are the same.
func (c Cut) Equal(other Cut) bool {
	ours, _ := json.Marshal(c) // as the state file has been
	theirs, _ := json.Marshal(other)
	return bytes.Equal(ours, theirs)
}

// applyUncut is apply, kept apart from Cut.
func (s *Store) applyUncut(apply func() error) error {
	s.applying.Take()
	defer s.applying.Done()
	err := apply()
	s.halfApplied = err != nil
	return err
}

// ErrNoCut means that the images hold parts of a batch for now.
var ErrNoCut = errors.New("the images are between two batches")

// Cut calls take at a moment when the group's files hold exactly its checkpoint. Only
// temporary files, and the history's upkeep, may change during the call.
func (s *Store) Cut(take func(Cut) error) error {
	s.applying.Take()
	defer s.applying.Done()
	s.mu.Lock()
	replaying := len(s.queue.pending) > 0 && s.queue.pending[0].Replayed // an earlier run may have applied them
	s.mu.Unlock()
	if replaying || s.halfApplied {
		return ErrNoCut
	}
	if err := s.checkpoint(); err != nil {
		return err
	}
	s.files.Take()
	defer s.files.Done()
	if err := s.Err(); err != nil {
		return err
	}
	cut := Cut{Version, s.current()}
	cut.State.Replay = journal.Position{}
	return take(cut)
}

// Revive writes the local files of a group from a cut, durably. The group becomes a
// mirror whatever it was, as its peers may have later points.
func (c Cut) Revive(fsys disk.FS, dir string, limits Limits) (err error) {
	if c.Version > Version {
		return disk.NewerFormat("the stored group "+c.State.Identity.Name, c.Version, Version)
	}
	state := c.State
	config := &state.Config
	if config.Vacancy = nil; config.Role != Mirror {
		*config = Config{Role: Mirror, Term: config.Term, Settings: config.Settings, Peers: config.Mirrors}
	}
	if state.Replay, err = journal.Create(fsys, filepath.Join(dir, journalName), limits.JournalBytes); err != nil {
		return err
	}
	file := stateFile(fsys, dir)
	return file.Save(state)
}
