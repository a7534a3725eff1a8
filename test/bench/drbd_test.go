//go:build bench

package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"rmirror/test/rig"
)

const (
	drbdDevice = "/dev/drbd0"
	// drbdOwnBytes is room for DRBD's own data, at the end of a disk.
	drbdOwnBytes = mebibyte
)

// drbdDisks are the guest's disks for the primary and the mirror. They start with the same data.
var drbdDisks = [2]string{"/dev/vdb", "/dev/vdc"}

// startDRBD connects two resources of one kernel over loopback, with protocol A. They
// last until the guest is switched off.
func startDRBD(t testing.TB) *system {
	t.Helper()
	needGuest(t)
	check(t, os.MkdirAll("/run/lock", 0o755))
	execute(t, "modprobe", "drbd", "usermode_helper=/bin/true")
	run := func(format string, arguments ...any) {
		words := strings.Fields(fmt.Sprintf(format, arguments...))
		execute(t, words[0], words[1:]...)
	}
	for minor, disk := range drbdDisks {
		run("drbdmeta --force %d v08 %s internal create-md", minor, disk)
		run("drbdsetup new-resource r%d", minor)
		run("drbdsetup new-minor r%d %[1]d 0", minor)
		run("drbdsetup attach %d %s %[2]s internal", minor, disk)
		// A full link would delay a ping past the usual half second.
		run("drbdsetup connect r%d 127.0.0.1:%d 127.0.0.1:%d --protocol=A --ping-timeout=100", minor, 7801+minor, 7802-minor)
	}
	awaitDRBD(t, func(string) bool { return true })
	run("drbdsetup new-current-uuid 0 --clear-bitmap")
	awaitDRBD(t, func(state string) bool { return strings.Count(state, "ds:UpToDate/UpToDate") == 2 })
	run("drbdsetup primary 0")

	return &system{protect: func() {
		// Nothing is out of sync or under way, and the mirror has written as much as the primary.
		awaitDRBD(t, func(state string) bool {
			return strings.Count(state, " lo:0 pe:0 ua:0 ap:0 ") == 2 && strings.Count(state, " oos:0\n") == 2 &&
				find(t, `(?s) 0: .*? dw:(\d+)`, state) == find(t, `(?s) 1: .*? dw:(\d+)`, state)
		})
	}}
}

func awaitDRBD(t testing.TB, done func(state string) bool) {
	t.Helper()
	rig.Eventually(t, func() error {
		if state := readText(t, "/proc/drbd"); strings.Count(state, "cs:Connected") != 2 || !done(state) {
			return fmt.Errorf("DRBD is not ready:\n%s", state)
		}
		return nil
	})
}
