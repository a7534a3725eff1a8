// Package guest runs jobs as root in a QEMU guest with Debian's kernel, for tests
// that need the kernel's NBD client or device-mapper. It needs neither KVM nor root.
//
// The guest sees the host's files at their own paths, and can change them only in
// its own RAM. /shared is a host folder that both can write. /run and /mnt are
// empty. There is no network but loopback. No udev runs, and neither nbd nor
// dm-mod is loaded, until the job sees to it. Config.System gives a whole host instead.
package guest

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"rmirror/internal/testtool"
)

// Config describes a machine.
type Config struct {
	// MemoryMiB is 1024 if it is zero.
	MemoryMiB int
	// Disks are /dev/vda, /dev/vdb and so on.
	Disks []Disk
	// Timeout bounds each boot. It is twelve minutes if it is zero.
	Timeout time.Duration
	// System, unless "", is an ext4 image with systemd, which the guest boots from a copy
	// of in place of the host's files. It shuts down in order when the job ends.
	System string
	// Cable, unless zero, is what eth0 is plugged into.
	Cable Plug
}

// Plug is one end of a network cable.
type Plug struct{ near, far string }

// NewCable returns the ends of a cable between two guests.
func NewCable(t testing.TB) (Plug, Plug) {
	dir := t.TempDir()
	a, b := filepath.Join(dir, "a"), filepath.Join(dir, "b")
	return Plug{a, b}, Plug{b, a}
}

// Disk is a disk that starts empty. Its serial number is "disk" and its index.
type Disk struct {
	Bytes int64
	// Sector is the logical sector size. It is 512 if it is zero.
	Sector int
	// KeepsDiscarded makes it accept discards and ignore them, and have no command to write zeroes.
	KeepsDiscarded bool
}

// Machine is a guest's hardware. Its disks last from one boot to the next.
type Machine struct {
	// Shared is the host's path of the guest's /shared.
	Shared string
	// Disks are the host's paths of the disks' raw images.
	Disks []string

	t      testing.TB
	config Config
	image  image
	system string // the copy of Config.System
}

// New returns a machine that is switched off. It skips the test unless
// RMIRROR_TEST_TOOLS=required, because the first use downloads a kernel.
func New(t testing.TB, config Config) *Machine {
	t.Helper()
	if !testtool.Required() {
		t.Skip("tests in a guest run only with RMIRROR_TEST_TOOLS=required")
	}
	testtool.Need(t, "qemu-system-x86_64", "busybox", "modprobe", "depmod", "apt-get", "apt-cache", "dpkg-deb")
	image, err := cachedImage()
	if err != nil {
		t.Fatalf("build the guest: %v", err)
	}
	config.MemoryMiB, config.Timeout = cmp.Or(config.MemoryMiB, 1024), cmp.Or(config.Timeout, 12*time.Minute)
	m := &Machine{Shared: t.TempDir(), t: t, config: config, image: image}
	for _, disk := range config.Disks {
		path := filepath.Join(t.TempDir(), "disk")
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Truncate(path, disk.Bytes); err != nil {
			t.Fatal(err)
		}
		m.Disks = append(m.Disks, path)
	}
	if config.System != "" {
		m.system = filepath.Join(t.TempDir(), "system")
		if _, err := output("", "cp", "--sparse=always", config.System, m.system); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

// Run boots, runs a job, and fails the test unless the job succeeds. It returns
// what the console showed.
func (m *Machine) Run(job string) string {
	m.t.Helper()
	return m.Boot(job).Wait()
}

// Inside reports whether this process runs in a guest.
func Inside() bool { return os.Getenv("RMIRROR_IN_GUEST") == "1" }

// RunTest runs the calling top-level test again in a guest, where Inside is true,
// and fails unless it passes there.
func RunTest(t *testing.T, config Config) {
	t.Helper()
	m := New(t, config)
	program, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	// The test's own timeout comes first, to show where it is stuck.
	console := m.Run(fmt.Sprintf("RMIRROR_TEST_TOOLS=required %s -test.v -test.timeout %s -test.run %s",
		Quote(program), m.config.Timeout*3/4, Quote("^"+regexp.QuoteMeta(t.Name())+"$")))
	if !strings.Contains(console, "--- PASS: "+t.Name()+" ") {
		t.Fatalf("%s did not run in the guest", t.Name())
	}
}

// Quote makes text one word of a job.
func Quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func (m *Machine) qemuArguments() []string {
	escape := strings.NewReplacer(",", ",,").Replace
	share := func(tag, path string) string {
		return "local,security_model=none,multidevs=remap,mount_tag=" + tag + ",path=" + escape(path)
	}
	// Kernel messages would break into the job's lines. On a busy host the
	// kernel's check of its timer can fail for no reason.
	kernel := "console=ttyS0 loglevel=1 panic=-1 no_timer_check mitigations=off"
	if m.system != "" {
		kernel += fmt.Sprintf(" system=/dev/vd%c net.ifnames=0 systemd.show_status=0 systemd.wants=job.service"+
			" systemd.mask=serial-getty@ttyS0.service systemd.default_timeout_start_sec=600", 'a'+len(m.Disks))
	}
	arguments := []string{
		"-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", strconv.Itoa(m.config.MemoryMiB),
		"-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", m.image.kernel(), "-initrd", m.image.initrd(), "-append", kernel,
		"-virtfs", share("modules", m.image.modules()) + ",readonly=on",
		"-virtfs", share("shared", m.Shared),
	}
	for i, disk := range m.config.Disks {
		discard, zeroes := "unmap", "on"
		if disk.KeepsDiscarded {
			discard, zeroes = "ignore", "off"
		}
		arguments = append(arguments,
			"-drive", fmt.Sprintf("if=none,id=disk%d,format=raw,discard=%s,file=%s", i, discard, escape(m.Disks[i])),
			"-device", fmt.Sprintf("virtio-blk-pci,drive=disk%d,serial=disk%[1]d,logical_block_size=%d,physical_block_size=%[2]d,write-zeroes=%s",
				i, cmp.Or(disk.Sector, 512), zeroes))
	}
	if m.system != "" {
		arguments = append(arguments, "-drive", "if=none,id=system,format=raw,cache=unsafe,file="+escape(m.system), "-device", "virtio-blk-pci,drive=system")
	} else {
		arguments = append(arguments, "-virtfs", share("host", "/")+",readonly=on")
	}
	if plug := m.config.Cable; plug != (Plug{}) {
		arguments = append(arguments,
			"-netdev", fmt.Sprintf("dgram,id=cable,local.type=unix,local.path=%s,remote.type=unix,remote.path=%s", escape(plug.near), escape(plug.far)),
			"-device", "virtio-net-pci,netdev=cable,romfile=,mac=52:54:00:00:00:0"+filepath.Base(plug.near))
	}
	return arguments
}
