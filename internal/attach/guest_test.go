package attach

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"rmirror/internal/testtool"
	"rmirror/test/guest"
)

// These paths are the guest's.
const (
	storage       = "/mnt/disk"
	daemonProgram = storage + "/daemon"
	mountPoint    = "/mnt/my volume"
)

func TestInAGuest(t *testing.T) {
	testtool.Need(t, "dmsetup", "udevadm", "mkfs.ext4", "resize2fs", "e2fsck", "fstrim")
	if !guest.Inside() {
		guest.RunTest(t, guest.Config{Disks: []guest.Disk{{Bytes: 1 << 30}}})
		return
	}
	program, err := os.Executable()
	must(t, err)
	shell(t, fmt.Sprintf("mkdir %s %s; mkfs.ext4 -q /dev/vda; mount -o noinit_itable /dev/vda %[1]s; install %[3]s %[4]s",
		storage, guest.Quote(mountPoint), guest.Quote(program), daemonProgram))

	// The first needs the modules unloaded, and udev runs from the last on.
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"the host is unfit", testUnfitHost},
		{"others' devices are safe", testOthersDevices},
		{"interrupted work is finished", testInterruptedWork},
		{"a repeated write cannot undo a later one", testRepeatedWrite},
		{"a mounted filesystem outlives its daemon", testMountedFilesystem},
		{"with udev", testUdev},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
		equal(t, "the devices left after "+step.name, devices(t), "")
	}
}

func testUnfitHost(t *testing.T) {
	nobody := newSite(t)
	nobody.user = &syscall.Credential{Uid: 65534, Gid: 65534}
	nobody.setSize("vg", "lv", 1<<20)
	nobody.start()
	nobody.refuses(orderAttach, "vg", "lv", "runs as root")

	s := newSite(t)
	s.setSize("vg", "lv", 1<<20)
	s.setSize("vg", "tiny", 511)
	s.start()
	for _, module := range []string{"nbd", "dm-mod"} {
		// With no device to start with, the kernel has to add each.
		shell(t, "mkdir -p /run/modprobe.d; printf 'install "+module+" /bin/false\noptions nbd nbds_max=0\n' >/run/modprobe.d/test.conf")
		s.refuses(orderAttach, "vg", "lv", "module "+module+" is missing")
	}
	shell(t, "rm /run/modprobe.d/test.conf")
	s.refuses(orderAttach, "vg", "tiny", "at least 512 bytes")

	// This fails at the very last step.
	shell(t, "mkdir /dev/mapper/vg-lv")
	s.refuses(orderAttach, "vg", "lv", "make /dev/mapper/vg-lv")
	shell(t, "rmdir /dev/mapper/vg-lv")
	s.stop()
	s.start()
	equal(t, "the path after failed attempts", s.do(orderPath, "vg", "lv"), "")
}

func testOthersDevices(t *testing.T) {
	s := newSite(t)
	s.setSize("vg", "lv", 1<<20)
	s.start()
	shell(t, "dmsetup create vg-lv --uuid LVM-x --table '0 8 error'")
	s.refuses(orderAttach, "vg", "lv", `another program (UUID "LVM-x")`)
	shell(t, `dmsetup remove vg-lv; mkdir -p /etc/lvm/backup; printf 'vg {\n\tlogical_volumes {\n\t\tlv {\n' >/etc/lvm/backup/vg`)
	s.refuses(orderAttach, "vg", "lv", "LVM has a volume of this name")
	shell(t, "rm /etc/lvm/backup/vg")

	path := s.do(orderAttach, "vg", "lv")
	before := devices(t)
	equal(t, "the path of a second attach", s.do(orderAttach, "vg", "lv"), path)
	s.kill()

	// A copy of the folder has the same roster, and the device has no daemon.
	clone := newSite(t)
	shell(t, "cp -a "+s.dir+"/. "+clone.dir)
	clone.start()
	clone.refuses(orderAttach, "vg", "lv", "another site")
	clone.do(orderDetach, "vg", "lv")
	equal(t, "the devices", devices(t), before)

	must(t, os.Rename(s.dir, s.dir+"-moved"))
	s.dir += "-moved"
	s.start()
	checkServes(t, path, s.file("vg", "lv"))

	shell(t, "dmsetup create above --table '0 8 linear "+path+" 0'")
	s.refuses(orderDetach, "vg", "lv", "in use by the device dm-")
	shell(t, "dmsetup remove above")
	opened, err := os.Open(path)
	must(t, err)
	s.refuses(orderDetach, "vg", "lv", "in use by a program")
	opened.Close()
	s.do(orderDetach, "vg", "lv")
}

func testInterruptedWork(t *testing.T) {
	const path = "/dev/mapper/vg-lv"
	s := newSite(t)
	file, size := s.file("vg", "lv"), int64(1<<20)
	s.setSize("vg", "lv", size)
	s.start()
	s.do(orderAttach, "vg", "lv")

	for state, script := range map[string]string{
		"the volume grew":     "true",
		"suspended":           "dmsetup suspend --nolockfs --noflush vg-lv",
		"no node":             "rm " + path,
		"no mapping":          "dmsetup remove vg-lv",
		"a mapping, no table": "uuid=$(dmsetup info -c --noheadings -o uuid vg-lv); dmsetup remove vg-lv; dmsetup create vg-lv --notable --uuid $uuid",
	} {
		t.Log(state)
		s.kill()
		shell(t, script)
		size += 1 << 20
		s.setSize("vg", "lv", size+100)
		s.start()
		equal(t, "the size", shell(t, "blockdev --getsize64 "+path), fmt.Sprint(size))
		equal(t, "the number of devices", len(strings.Fields(devices(t))), 3)
		checkServes(t, path, file)
	}

	t.Log("another program disconnected it")
	s.kill()
	disconnectNBD(t)
	s.start()
	equal(t, "the number of devices", len(strings.Fields(devices(t))), 3)
	checkServes(t, path, file)

	t.Log("no devices, as after a reboot, and the volume comes late")
	s.kill()
	shell(t, "dmsetup remove vg-lv; rm -f "+path+"; mv "+file+" "+file+".away")
	disconnectNBD(t)
	equal(t, "the devices", devices(t), "")
	s.start()
	shell(t, "test ! -e "+path+"; mv "+file+".away "+file)
	eventually(t, "the device is back", func() bool { _, err := os.Stat(path); return err == nil })

	t.Log("leaving, but in use")
	opened, err := os.Open(path)
	must(t, err)
	s.kill()
	s.markLeaving()
	s.start()
	checkServes(t, path, file)
	opened.Close()

	t.Log("leaving")
	s.kill()
	s.markLeaving()
	s.start()
	equal(t, "the path", s.do(orderPath, "vg", "lv"), "")
}

func testRepeatedWrite(t *testing.T) {
	s := newSite(t)
	s.setSize("vg", "lv", 1<<20)
	s.start()
	path := s.do(orderAttach, "vg", "lv")
	s.do(orderStallOneWrite, "", "")
	must(t, writeSynced(path, []byte("older")))
	must(t, writeSynced(path, []byte("newer")))
	eventually(t, "the timeout is longer", func() bool {
		return shell(t, "cat $(dirname /sys/block/nbd*/backend)/queue/io_timeout") != fmt.Sprint(testTimeout.Milliseconds())
	})
	s.do(orderDetach, "vg", "lv")
	s.stop() // waits for the stalled write
	equal(t, "the start of the volume", shell(t, "head -c 5 "+s.file("vg", "lv")), "newer")
}

func testMountedFilesystem(t *testing.T) {
	const group, volume = "my-vg", "a-b"
	shell(t, "dmesg --clear")
	s := newSite(t)
	s.setSize(group, volume, 64<<20)
	s.start()
	checkAllThreadsFlush(t, s.daemon.Process.Pid)
	path := s.do(orderAttach, group, volume)
	equal(t, "the path", path, "/dev/mapper/my--vg-a--b")
	equal(t, "the cache", shell(t, "cd $(dirname /sys/block/nbd*/backend); echo $(cat queue/write_cache queue/fua)"), "write back 1")
	eventually(t, "the daemon has its sockets", func() bool { return countSockets(s) == socketsPerDevice })
	place := guest.Quote(mountPoint)
	shell(t, "mkfs.ext4 -q -b 4096 "+path+"; mount "+path+" "+place)
	s.refuses(orderDetach, group, volume, `is mounted at "/mnt/my volume"`)

	w := startWriter(t)
	for _, interrupt := range []func(){
		func() { s.kill(); s.start() },
		func() { s.stop(); s.start() },
		func() {
			s.do(orderCloseGroups, "", "")
			eventually(t, "the daemon has no socket", func() bool { return countSockets(s) == 0 })
			s.do(orderOpenGroups, "", "")
		},
		func() { s.setSize(group, volume, 256<<20); s.do(orderGrow, group, volume); shell(t, "resize2fs "+path) },
		func() { s.kill(); s.start() },
	} {
		w.awaitProgress()
		interrupt()
	}
	w.awaitProgress()
	written := w.finish()

	// This is more than the filesystem held before it grew.
	shell(t, "cd "+place+"; fallocate -l 100M large; dd if=/dev/zero of=large bs=1M count=16 conv=notrunc,fsync status=none")
	before := allocatedBytes(t, s.file(group, volume))
	shell(t, "cd "+place+"; rm large; sync -f .; fstrim .")
	if after := allocatedBytes(t, s.file(group, volume)); after > before-15<<20 {
		t.Errorf("trimming took the volume from %d only to %d bytes", before, after)
	}
	shell(t, "umount "+place)
	s.do(orderDetach, group, volume)

	shell(t, "e2fsck -fn "+s.file(group, volume)+"; modprobe loop; mount -o loop,ro "+s.file(group, volume)+" "+place)
	for name, want := range written {
		got, err := os.ReadFile(name)
		must(t, err)
		equal(t, name+" is intact", bytes.Equal(got, want), true)
	}
	shell(t, "umount "+place+"; ! dmesg | grep 'I/O error'")
}

func testUdev(t *testing.T) {
	shell(t, "/lib/systemd/systemd-udevd --daemon >/dev/null 2>&1; udevadm control --ping")
	s := newSite(t)
	s.setSize("vg", "lv", 8<<20)
	shell(t, "mkfs.ext4 -q -L labelled "+s.file("vg", "lv"))
	s.start()
	for range 2 {
		path := s.do(orderAttach, "vg", "lv")
		shell(t, "udevadm settle; test "+path+" -ef /dev/disk/by-id/dm-name-vg-lv")
		mentions(t, shell(t, "udevadm info "+path), "ID_FS_LABEL=labelled")
		checkServes(t, path, s.file("vg", "lv")) // after which udev probes it again
		s.do(orderDetach, "vg", "lv")
	}
	shell(t, "udevadm settle")
}
