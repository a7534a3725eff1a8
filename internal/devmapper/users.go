package devmapper

import (
	"os"
	"strings"
)

// Mount returns a place where the device is mounted, or "" if this process sees none.
func (d Device) Mount() string {
	mounts, _ := os.ReadFile("/proc/self/mountinfo") // without it, none is seen
	return findMount(string(mounts), d.Number)
}

// Holder returns the kernel's name of a device that is built on this one, or "".
func (d Device) Holder() string {
	holders, _ := os.ReadDir("/sys/dev/block/" + formatNumber(d.Number) + "/holders") // as above
	if len(holders) == 0 {
		return ""
	}
	return holders[0].Name()
}

var mountinfoEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// findMount reads lines of the form
//
//	id parent major:minor root place options... - type source options
//
// Btrfs reports a number of its own, so the source counts too.
func findMount(mountinfo string, device uint64) string {
	for line := range strings.Lines(mountinfo) {
		before, after, _ := strings.Cut(line, " - ")
		mount, filesystem := strings.Split(before, " "), strings.Split(after, " ")
		if len(mount) < 5 || len(filesystem) < 2 {
			continue
		}
		if source := filesystem[1]; mount[2] == formatNumber(device) || strings.HasPrefix(source, "/dev/") && isDevice(source, device) {
			return mountinfoEscapes.Replace(mount[4])
		}
	}
	return ""
}
