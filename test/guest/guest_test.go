package guest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAPowerCutKeepsTheDiskAndLosesTheRest(t *testing.T) {
	m := New(t, Config{MemoryMiB: 256, Disks: []Disk{{Bytes: 1 << 20}}})
	hostFile := filepath.Join(t.TempDir(), "it's the host's")
	if err := os.WriteFile(hostFile, []byte("host"), 0o600); err != nil {
		t.Fatal(err)
	}

	first := m.Boot(`
		printf synced | dd of=/dev/vda conv=fsync status=none
		printf guest >` + Quote(hostFile) + `
		exec 3<>/dev/vda # closing it would write the cache out
		printf cached >&3
		echo "ready for the cut"
		sleep infinity`)
	first.Await("ready for the cut")
	first.CutPower()

	console := m.Run(`
		test ! -e /sys/module/nbd
		modprobe nbd
		test -b /dev/nbd0
		head -c 6 /dev/vda >/shared/disk
		echo "file: $(cat ` + Quote(hostFile) + `)"`)
	if disk, err := os.ReadFile(filepath.Join(m.Shared, "disk")); string(disk) != "synced" {
		t.Errorf("the disk holds %q (%v)", disk, err)
	}
	if !strings.Contains(console, "\nfile: host\n") {
		t.Error("the guest changed a file of the host")
	}
}
