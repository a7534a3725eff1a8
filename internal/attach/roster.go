package attach

import (
	"fmt"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"rmirror/internal/block"
	"rmirror/internal/devmapper"
	"rmirror/internal/disk"
)

const (
	rosterFile = "attachments"
	// RosterVersion is the version of the roster's format.
	RosterVersion = 1

	// maxAttachments bounds a site's devices, and so its sockets to the kernel.
	maxAttachments = 256
)

// volumeName names a volume within a site.
type volumeName struct {
	Group  string `json:"group"`
	Volume string `json:"volume"`
}

func (v volumeName) String() string { return v.Group + "/" + v.Volume }

// deviceName checks the names, and returns that of the volume's device.
func (v volumeName) deviceName() (string, error) {
	for _, name := range []string{v.Group, v.Volume} {
		if err := block.CheckName(name); err != nil {
			return "", err
		}
	}
	return devmapper.Name(v.Group, v.Volume)
}

// entry is the promise that a volume has a device.
type entry struct {
	volumeName
	// ID is random, and new with each attachment.
	ID string `json:"id"`
	// Throwaway says that the device shows a snapshot.
	Throwaway bool `json:"throwaway,omitempty"`
	// Leaving is set while the device is being removed.
	Leaving bool `json:"leaving,omitempty"`
}

// roster is the durable list of a site's attachments. An entry is saved before its
// device is made and dropped after its device is gone, so no device is ever orphaned.
type roster struct {
	// folder identifies the site's folder for as long as devices last, until the
	// next boot. It follows a folder that is renamed, but not one that is copied.
	folder string

	mu      sync.Mutex
	file    disk.StateFile[[]entry]
	entries []entry
}

func loadRoster(dir string) (*roster, error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	r := &roster{
		folder: fmt.Sprintf("%x-%x", stat.Dev, stat.Ino),
		file:   disk.StateFile[[]entry]{FS: disk.OS{}, Path: filepath.Join(dir, rosterFile), Version: RosterVersion},
	}
	var err error
	if r.entries, err = r.file.Load(); err != nil && !disk.IsMissing(err) {
		return nil, err
	}
	return r, nil
}

// label returns the device-mapper UUID and NBD backend of an entry's devices, which
// is how they are known to be this site's. LVM heeds only UUIDs that start "LVM-".
func (r *roster) label(e entry) string { return "RMIRROR-" + e.ID + "-" + r.folder }

// put adds an entry, or replaces that of the same volume.
func (r *roster) put(e entry) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	others := r.without(e.volumeName)
	if len(others) >= maxAttachments {
		return fmt.Errorf("no device is free: a site attaches at most %d volumes; detach one first", maxAttachments)
	}
	return r.save(append(others, e))
}

func (r *roster) drop(v volumeName) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.save(r.without(v))
}

func (r *roster) without(v volumeName) []entry {
	return slices.DeleteFunc(slices.Clone(r.entries), func(e entry) bool { return e.volumeName == v })
}

func (r *roster) save(entries []entry) error {
	if err := r.file.Save(entries); err != nil {
		return fmt.Errorf("save the list of attachments: %w", err)
	}
	r.entries = entries
	return nil
}
