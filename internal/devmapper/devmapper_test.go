package devmapper

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// What needs the kernel is tested in a guest, through package attach.

func TestNamesDoubleTheirHyphens(t *testing.T) {
	if name, err := Name("my-vg", "a-b"); name != "my--vg-a--b" || err != nil {
		t.Errorf("got %q, %v", name, err)
	}
	longest := strings.Repeat("a", 63)
	if _, err := Name(longest, longest); err != nil {
		t.Errorf("the longest names were refused: %v", err)
	}
	if name, err := Name(longest, longest[1:]+"-"); err == nil {
		t.Errorf("a name of %d characters was accepted", len(name))
	}
}

func TestOnlyLogicalVolumesCountInLVMsDescription(t *testing.T) {
	const description = "vg {\n\tphysical_volumes {\n\n\t\tpv0 {\n\t\t}\n\t}\n\n\tlogical_volumes {\n\n\t\troot {\n\t\t\tsegment1 {\n\t\t\t}\n\t\t}\n\t}\n}\n"
	for volume, want := range map[string]bool{"root": true, "roo": false, "pv0": false, "segment1": false} {
		if got := describesVolume(description, volume); got != want {
			t.Errorf("%s: got %v", volume, got)
		}
	}
}

func TestFindMountUnescapesThePlace(t *testing.T) {
	const mountinfo = "21 1 253:10 / / rw - ext4 none rw\n" + `22 21 253:1 / /mnt/a\040-\040b\134040 rw shared:1 - ext4 none rw` + "\n"
	for minor, want := range map[uint32]string{1: `/mnt/a - b\040`, 10: "/", 2: ""} {
		if got := findMount(mountinfo, unix.Mkdev(253, minor)); got != want {
			t.Errorf("minor %d: got %q, want %q", minor, got, want)
		}
	}
}
