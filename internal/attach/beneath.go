package attach

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// CheckIndependent refuses a device, file or folder whose data lies on one of the
// site's own attached volumes. A daemon that stored anything there would wait for
// itself, at the latest when it next starts.
func (m *Manager) CheckIndependent(path string) error {
	var stat unix.Stat_t
	for existing := path; unix.Stat(existing, &stat) != nil && existing != filepath.Dir(existing); {
		existing = filepath.Dir(existing)
	}
	number := stat.Dev
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		number = stat.Rdev
	}
	backends := backendsBeneath(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(number), unix.Minor(number)))

	m.mu.Lock()
	defer m.mu.Unlock()
	for name, a := range m.attachments {
		if slices.Contains(backends, a.label) {
			return fmt.Errorf("%s is stored on this site's own volume %s, so the daemon would wait for itself; use other storage", path, name)
		}
	}
	return nil
}

// backendsBeneath returns the labels of the NBD devices that a device is built on,
// given its folder in sysfs. A file that is missing there means that there is none.
func backendsBeneath(device string) (backends []string) {
	device, err := filepath.EvalSymlinks(device)
	if err != nil {
		return nil
	}
	if _, err := os.Stat(filepath.Join(device, "partition")); err == nil {
		device = filepath.Dir(device)
	}
	if backend, err := os.ReadFile(filepath.Join(device, "backend")); err == nil {
		return []string{strings.TrimSpace(string(backend))}
	}
	parts, _ := os.ReadDir(filepath.Join(device, "slaves"))
	for _, part := range parts {
		backends = append(backends, backendsBeneath(filepath.Join(device, "slaves", part.Name()))...)
	}
	return backends
}
