package block

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"rmirror/internal/random"
)

const (
	// MaxVolumes is the most volumes that a group can hold.
	MaxVolumes = 256
	// MaxNameLength bounds the names of groups and volumes. Two such names, with
	// no hyphens, just fit a device-mapper name.
	MaxNameLength = 63
)

// Volume describes one volume, the same on every site.
type Volume struct {
	ID   VolumeID `json:"id"`
	Name string   `json:"name"`
	Size int64    `json:"size"`
	// Sector is the logical sector size of the device that the volume was
	// adopted from, which what is stored on it may rely on. Otherwise it is 0.
	Sector int `json:"sector,omitempty"`
}

// Extent returns all of the volume's blocks.
func (v Volume) Extent() Extent { return Span(v.ID, 0, v.Size) }

// Layout is a group's table of volumes. Its methods never change it.
type Layout struct {
	// LastID is the highest ID ever given out.
	LastID VolumeID `json:"last_id"`
	// Volumes is sorted by ID.
	Volumes []Volume `json:"volumes"`
}

// ByID finds a volume.
func (l Layout) ByID(id VolumeID) (Volume, bool) {
	i, found := slices.BinarySearchFunc(l.Volumes, id, func(v Volume, id VolumeID) int { return int(v.ID) - int(id) })
	if !found {
		return Volume{}, false
	}
	return l.Volumes[i], true
}

// ByName finds a volume.
func (l Layout) ByName(name string) (Volume, bool) {
	i := slices.IndexFunc(l.Volumes, func(v Volume) bool { return v.Name == name })
	if i < 0 {
		return Volume{}, false
	}
	return l.Volumes[i], true
}

// Clip returns the part of an extent that lies within its volume.
func (l Layout) Clip(e Extent) Extent {
	volume, _ := l.ByID(e.Start.Volume())
	return e.Intersect(volume.Extent())
}

// Equal reports whether two layouts are the same.
func (l Layout) Equal(other Layout) bool {
	return l.LastID == other.LastID && slices.Equal(l.Volumes, other.Volumes)
}

// Add returns the layout with one more volume, and that volume. IDs advance by a
// random step, so that the two sides of a split brain rarely pick the same one.
func (l Layout) Add(name string, size int64, sector int) (Layout, Volume) {
	volume := Volume{ID: l.LastID + 1 + VolumeID(random.Uint64()%256), Name: name, Size: size, Sector: sector}
	return Layout{volume.ID, append(slices.Clone(l.Volumes), volume)}, volume
}

// Resize returns the layout with another size for one volume.
func (l Layout) Resize(id VolumeID, size int64) Layout {
	l.Volumes = slices.Clone(l.Volumes)
	for i := range l.Volumes {
		if l.Volumes[i].ID == id {
			l.Volumes[i].Size = size
		}
	}
	return l
}

// Remove returns the layout without one volume.
func (l Layout) Remove(id VolumeID) Layout {
	l.Volumes = slices.DeleteFunc(slices.Clone(l.Volumes), func(v Volume) bool { return v.ID == id })
	return l
}

// Growth lists the blocks that hold bytes which the earlier layout lacks.
func (l Layout) Growth(earlier Layout) []Extent {
	var grown []Extent
	for _, volume := range l.Volumes {
		if old, _ := earlier.ByID(volume.ID); old.Size < volume.Size {
			grown = append(grown, Span(volume.ID, old.Size, volume.Size-old.Size))
		}
	}
	return grown
}

// Check returns why a layout is invalid, if it is.
func (l Layout) Check() error {
	if len(l.Volumes) > MaxVolumes {
		return fmt.Errorf("a group holds at most %d volumes", MaxVolumes)
	}
	if l.LastID > maxVolumeID {
		return errors.New("the group has used up its volume IDs; create a new group")
	}
	names := map[string]bool{}
	var previous VolumeID
	for _, volume := range l.Volumes {
		switch err := CheckName(volume.Name); {
		case err != nil:
			return err
		case names[volume.Name]:
			return fmt.Errorf("a volume named %s exists already", volume.Name)
		case volume.Size <= 0 || volume.Size > MaxVolumeSize:
			return fmt.Errorf("the size of %s must be between 1 byte and %d TiB", volume.Name, MaxVolumeSize>>40)
		case !slices.Contains([]int{0, 512, 1024, 2048, Size}, volume.Sector):
			return fmt.Errorf("%s has sectors of %d bytes; 512 to %d are supported", volume.Name, volume.Sector, Size)
		case volume.ID <= previous || volume.ID > l.LastID:
			return fmt.Errorf("the ID of %s is out of order", volume.Name)
		}
		names[volume.Name], previous = true, volume.ID
	}
	return nil
}

// CheckName applies LVM's rules to the name of a group or a volume. They also
// make the name safe in a path and in a URI.
func CheckName(name string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789+_.-"
	switch {
	case name == "":
		return errors.New("the name is empty")
	case len(name) > MaxNameLength:
		return fmt.Errorf("the name %.20q... is longer than %d characters", name, MaxNameLength)
	case strings.Trim(name, allowed) != "":
		return fmt.Errorf("the name %q may hold only letters, digits and + _ . -", name)
	case name[0] == '-' || name[0] == '.':
		return fmt.Errorf("the name %q may not start with %q", name, name[:1])
	}
	return nil
}
