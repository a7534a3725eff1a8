//go:build bench

package bench

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/internal/units"
	"rmirror/test/guest"
	"rmirror/test/rig"
)

// guestDisk is where a guest has its first disk, which is its $TMPDIR.
const guestDisk = "/mnt/disk"

func newGuest(t testing.TB, moreDisks ...guest.Disk) *guest.Machine {
	t.Helper()
	testtool.Need(t, "mkfs.ext4", "ip", "tc")
	return guest.New(t, guest.Config{
		MemoryMiB: 2048, Disks: append([]guest.Disk{{Bytes: 4 << 30}}, moreDisks...),
		Timeout: 15*time.Minute + time.Duration(rounds(t))*(5*time.Minute+50**lapTime),
	})
}

// makeFilesystem fills an image with a folder's files, and leaves the kernel nothing to do later.
func makeFilesystem(t testing.TB, image, folder string) {
	t.Helper()
	execute(t, "mkfs.ext4", "-q", "-F", "-b", "4096", "-N", "8192", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d", folder, image)
}

// runInGuest runs the calling benchmark again in a guest, with the same flags, and with
// a folder's files on its first disk. It returns a function that publishes the results.
func runInGuest(t *testing.T, m *guest.Machine, folder string) (publishResults func()) {
	t.Helper()
	makeFilesystem(t, m.Disks[0], folder)
	words := []string{
		"TMPDIR=" + guestDisk, "RMIRROR_TEST_TOOLS=required", "RMIRROR_TEST_BINARY=" + rig.Binary(),
		must(os.Executable())(t), "-test.v", "-test.run=^" + t.Name() + "$", "-out=/shared/out",
	}
	flag.Visit(func(f *flag.Flag) {
		if f.Name != "out" && !strings.HasPrefix(f.Name, "test.") {
			words = append(words, "-"+f.Name+"="+f.Value.String())
		}
	})
	for i, word := range words {
		words[i] = guest.Quote(word)
	}
	m.Run(fmt.Sprintf("mkdir %s; mount -t ext4 /dev/vda %[1]s; env %s; umount %[1]s", guestDisk, strings.Join(words, " ")))
	return func() { publishFolder(t, filepath.Join(m.Shared, "out")) }
}

func publishFolder(t testing.TB, results string) {
	t.Helper()
	publish(t, readText(t, filepath.Join(results, benchmarkName(t)+".md")))
	if *outFolder != "" {
		for _, path := range must(filepath.Glob(filepath.Join(results, "charts", "*")))(t) {
			check(t, os.WriteFile(outPath(t, "charts/"+filepath.Base(path)), []byte(readText(t, path)), 0o644))
		}
	}
}

// wan is a link that netem makes of a guest's loopback, on which TCP meets real delay and loss.
// Both directions share its rate. The zero value is plain loopback.
type wan struct {
	bytesPerSecond int64
	roundTrip      time.Duration
	// lossPercent is the chance that a packet is dropped, in either direction.
	lossPercent float64
}

func (w wan) String() string {
	return fmt.Sprintf("%s with a round trip of %v", units.BitRate(float64(w.bytesPerSecond)), w.roundTrip)
}

// needGuest guards what changes the network or the disks of the whole machine.
func needGuest(t testing.TB) {
	t.Helper()
	if !guest.Inside() {
		t.Fatal("this must run in a guest")
	}
}

func (w wan) apply(t testing.TB) {
	t.Helper()
	needGuest(t)
	if w == (wan{}) {
		execute(t, "tc", "qdisc", "replace", "dev", "lo", "root", "pfifo", "limit", "10000")
		execute(t, "ip", "link", "set", "lo", "gso_max_segs", "64")
		return
	}
	// Otherwise netem would drop and pace 64 KiB at a time.
	execute(t, "ip", "link", "set", "lo", "gso_max_segs", "1")
	// The queue also holds the packets that are on their way, and the acknowledgements.
	queue := 32 + 4*int(float64(w.bytesPerSecond)*w.roundTrip.Seconds())/packetBytes
	execute(t, "tc", "qdisc", "replace", "dev", "lo", "root", "netem", "limit", fmt.Sprint(queue), "rate", fmt.Sprint(8*w.bytesPerSecond, "bit"),
		"delay", fmt.Sprint((w.roundTrip/2).Microseconds(), "us"), "loss", fmt.Sprint(w.lossPercent, "%"))
}

const packetBytes = 1500

// prepareLoopback comes before the first connection.
func prepareLoopback(t testing.TB) {
	t.Helper()
	setKernel(t, "net/ipv4/tcp_no_metrics_save", "1") // or a lap would learn from the one before it
	execute(t, "ip", "link", "set", "lo", "mtu", fmt.Sprint(packetBytes))
}

func (w wan) line(t testing.TB) line {
	return line{w.bytesPerSecond, func() int64 {
		return int64(parseNumber(t, strings.TrimSpace(readText(t, "/sys/class/net/lo/statistics/tx_bytes"))))
	}}
}

func setKernel(t testing.TB, name, value string) {
	t.Helper()
	needGuest(t)
	check(t, os.WriteFile("/proc/sys/"+name, []byte(value), 0))
}
