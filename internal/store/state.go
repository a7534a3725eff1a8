package store

import (
	"maps"
	"path/filepath"
	"slices"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/image"
	"rmirror/internal/journal"
	"rmirror/internal/settings"
	"rmirror/internal/timeline"
)

// Version is the version of the state file, and so of the group's folder.
const Version = 1

// The names in a group's folder.
const (
	stateName     = "state"
	journalName   = "journal"
	volumesName   = "volumes"
	snapshotsName = "snapshots"
)

// Role is a site's part in one group.
type Role string

// The roles. A fenced site was the primary, and has learnt of a newer one.
const (
	Primary Role = "primary"
	Mirror  Role = "mirror"
	Fenced  Role = "fenced"
)

// Identity is the same on every site of a group, for ever.
type Identity struct {
	Name string      `json:"name"`
	ID   timeline.ID `json:"id"`
}

// Config is what commands change, as opposed to what batches change.
type Config struct {
	Role Role `json:"role"`
	// Term is the highest that this site has heard of.
	Term timeline.Term `json:"term"`
	// First is the first point of a primary's term.
	First    timeline.Point    `json:"first,omitempty"`
	Settings settings.Settings `json:"settings"`
	Mirrors  []string          `json:"mirrors,omitempty"`
	// Successor is where the site stood that fenced this one.
	Successor *timeline.Position `json:"successor,omitempty"`
	// Vacancy is set while the group's primary has stepped down at this site's point.
	Vacancy *Vacancy `json:"vacancy,omitempty"`

	// Joining lists the mirrors that were added, and have not been in step since.
	Joining []string `json:"joining,omitempty"`
	// Exposure is set while a primary's batches may reach its peers before its own disk.
	Exposure *Exposure `json:"exposure,omitempty"`
	// Cuts are the last points at which the primary went on after an exposure that a
	// crash ended. A mirror may have batches after one that no other site has.
	Cuts []timeline.Point `json:"cuts,omitempty"`

	// Address is what the last site to feed this one called it. Upstream is where that site
	// listens, if it was a relay. Peers, on a mirror, are the group's other mirrors.
	Address  string   `json:"address,omitempty"`
	Upstream string   `json:"upstream,omitempty"`
	Peers    []string `json:"peers,omitempty"`
	// Relay names a mirror for as long as it has mirrors of its own. Path lists the
	// relays between the primary and this site.
	Relay timeline.ID   `json:"relay,omitempty"`
	Path  []timeline.ID `json:"path,omitempty"`
}

// Feeds reports whether the site's batches go on to other sites.
func (c Config) Feeds() bool { return c.Role == Primary || c.Relay != 0 }

// Others returns the mirrors that a site knows of, and does not feed itself.
func (c Config) Others() []string {
	if c.Upstream == "" || slices.Contains(c.Peers, c.Upstream) {
		return slices.Clone(c.Peers)
	}
	return append([]string{c.Upstream}, c.Peers...)
}

// Exposure says where to find what power loss may take from a primary.
type Exposure struct {
	Run timeline.ID `json:"run"`
	// A write that was flushed and is not on the primary's disk is in the memory of
	// Quorum of the Witnesses. Without witnesses there is no such write.
	Witnesses []string `json:"witnesses,omitempty"`
	Quorum    int      `json:"quorum,omitempty"`
}

// Equal reports whether two exposures, which may be nil, say the same.
func (e *Exposure) Equal(other *Exposure) bool {
	if e == nil || other == nil {
		return e == other
	}
	return e.Run == other.Run && e.Quorum == other.Quorum && slices.Equal(e.Witnesses, other.Witnesses)
}

// Vacancy is what a primary leaves to its successor.
type Vacancy struct {
	Mirrors []string `json:"mirrors,omitempty"`
}

// State is one state of the whole group.
type State struct {
	Position timeline.Position `json:"position"`
	Layout   block.Layout      `json:"layout"`
}

// saved is the content of the state file.
type saved struct {
	Identity Identity `json:"identity"`
	Config   Config   `json:"config"`
	// Checkpoint is what the images hold durably. The journal has the rest, from Replay on.
	Checkpoint State                             `json:"checkpoint"`
	Replay     journal.Position                  `json:"replay"`
	Adopted    map[block.VolumeID]image.Adoption `json:"adopted,omitempty"`
	Kept       []kept                            `json:"kept,omitempty"`
	// Batches counts those that this site has applied, up to the checkpoint.
	Batches history.Sequence `json:"batches,omitempty"`
}

func stateFile(fsys disk.FS, dir string) disk.StateFile[saved] {
	return disk.StateFile[saved]{FS: fsys, Path: filepath.Join(dir, stateName), Version: Version}
}

// Create fills an empty folder with a group at point 0, durably.
func Create(fsys disk.FS, dir string, identity Identity, config Config, limits Limits) error {
	for _, name := range []string{volumesName, snapshotsName} {
		if err := fsys.Mkdir(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	start, err := journal.Create(fsys, filepath.Join(dir, journalName), limits.JournalBytes)
	if err != nil {
		return err
	}
	file := stateFile(fsys, dir)
	return file.Save(saved{Identity: identity, Config: config, Replay: start})
}

// Peek returns the configuration of a group that is not open, and the paths that it has adopted.
func Peek(fsys disk.FS, dir string) (config Config, adopted []string, err error) {
	file := stateFile(fsys, dir)
	content, err := file.Load()
	for _, id := range slices.Sorted(maps.Keys(content.Adopted)) {
		adopted = append(adopted, content.Adopted[id].Path)
	}
	return content.Config, adopted, err
}

// current returns the state file's content, which must not be changed.
func (s *Store) current() saved {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.saved
}

// save changes the state file. The caller holds s.files.
func (s *Store) save(change func(*saved)) error {
	next := s.current()
	next.Adopted, next.Kept, next.Config.Mirrors = maps.Clone(next.Adopted), slices.Clone(next.Kept), slices.Clone(next.Config.Mirrors)
	change(&next)
	if err := s.Err(); err != nil {
		return err
	}
	if err := s.file.Save(next); err != nil {
		return s.failUnlessFull(err)
	}
	s.mu.Update(func() { s.saved = next })
	return nil
}

// Identity returns the group's identity.
func (s *Store) Identity() Identity { return s.current().Identity }

// Config returns the group's configuration, which must not be changed.
func (s *Store) Config() Config { return s.current().Config }

// Adopted returns the path that a volume was adopted from, or "".
func (s *Store) Adopted(id block.VolumeID) string { return s.current().Adopted[id].Path }

// Configure changes the configuration durably. A change of role, or of whether the site
// relays, ends the store with ErrClosed, and needs every write sealed and durable.
func (s *Store) Configure(change func(*Config)) error {
	s.files.Take()
	defer s.files.Done()
	old := s.Config()
	err := s.save(func(next *saved) {
		c := &next.Config
		if change(c); c.Role != old.Role {
			c.Joining, c.Exposure, c.Cuts, c.Upstream, c.Peers, c.Relay, c.Path = nil, nil, nil, "", nil, 0, nil
			if c.Role != Primary {
				c.Address = ""
			}
		}
	})
	if now := s.Config(); now.Role != old.Role || now.Relay != old.Relay {
		s.end(ErrClosed)
	}
	return err
}
