package devmapper

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	maxNameLength = unix.DM_NAME_LEN - 1
	// lvmBackups is where LVM describes each of the host's volume groups.
	lvmBackups = "/etc/lvm/backup"
)

// Name joins the names of a group and a volume as LVM does: with a hyphen, after
// doubling their own.
func Name(group, volume string) (string, error) {
	name := strings.ReplaceAll(group, "-", "--") + "-" + strings.ReplaceAll(volume, "-", "--")
	if len(name) > maxNameLength {
		return "", fmt.Errorf("the device's name would have %d characters, as hyphens count twice, and the kernel allows %d; use shorter names",
			len(name), maxNameLength)
	}
	return name, nil
}

// Path returns where a device's node is.
func Path(name string) string { return "/dev/mapper/" + name }

// KnownToLVM reports whether LVM has a volume of these names on this host. It finds
// inactive volumes too, which could not be activated while their name is taken.
func KnownToLVM(group, volume string) bool {
	description, err := os.ReadFile(filepath.Join(lvmBackups, group))
	return err == nil && describesVolume(string(description), volume)
}

func describesVolume(description, volume string) bool {
	_, volumes, _ := strings.Cut(description, "\n\tlogical_volumes {")
	return strings.Contains(volumes, "\n\t\t"+volume+" {")
}
