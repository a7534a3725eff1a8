package attach

import (
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/kernelnbd"
)

// writer writes and syncs files on the mounted filesystem until it is finished.
type writer struct {
	t       *testing.T
	synced  atomic.Int64
	stopped atomic.Bool
	written chan map[string][]byte
}

func startWriter(t *testing.T) *writer {
	w := &writer{t: t, written: make(chan map[string][]byte, 1)}
	go func() {
		written := map[string][]byte{}
		for !w.stopped.Load() {
			name, data := filepath.Join(mountPoint, fmt.Sprint(w.synced.Load()%100)), make([]byte, 100_000)
			rand.Read(data)
			if err := writeSynced(name, data); err != nil {
				t.Error(err)
				w.stopped.Store(true)
			}
			written[name] = data
			w.synced.Add(1)
		}
		w.written <- written
	}()
	return w
}

func (w *writer) awaitProgress() {
	goal := w.synced.Load() + 5
	eventually(w.t, "the writer goes on", func() bool { return w.synced.Load() >= goal || w.stopped.Load() })
}

func (w *writer) finish() map[string][]byte {
	w.stopped.Store(true)
	return <-w.written
}

func writeSynced(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_SYNC, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.Write(data)
	return err
}

// checkServes checks that a write to a device reaches a file.
func checkServes(t *testing.T, device, file string) {
	t.Helper()
	text := rand.Text()
	must(t, writeSynced(device, []byte(text)))
	volume, err := os.Open(file)
	must(t, err)
	defer volume.Close()
	start, err := io.ReadAll(io.LimitReader(volume, int64(len(text))))
	must(t, err)
	equal(t, "the start of the volume", string(start), text)
}

func checkAllThreadsFlush(t *testing.T, pid int) {
	const noIO, localThrottle = 0x80000, 0x100000 // the kernel's PF_ flags
	threads := strings.Fields(shell(t, fmt.Sprintf("cut -d' ' -f9 /proc/%d/task/*/stat", pid)))
	equal(t, "the daemon has several threads", len(threads) > 1, true)
	for _, text := range threads {
		flags, err := strconv.ParseUint(text, 10, 32)
		must(t, err)
		equal(t, "a thread's flags", flags&(noIO|localThrottle), noIO|localThrottle)
	}
}

func countSockets(s *site) (sockets int) {
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.daemon.Process.Pid))
	must(s.t, err)
	for _, descriptor := range descriptors {
		if target, err := os.Readlink(descriptor); err == nil && strings.HasPrefix(target, "socket:") {
			sockets++
		}
	}
	return sockets
}

// devices lists the mappings, their nodes and the connected NBD devices.
func devices(t *testing.T) string {
	var found []string
	for _, pattern := range []string{"/sys/block/dm-*", "/dev/mapper/*-*", "/sys/block/nbd*/backend"} {
		matches, err := filepath.Glob(pattern)
		must(t, err)
		found = append(found, matches...)
	}
	return strings.Join(found, " ")
}

func disconnectNBD(t *testing.T) {
	found, err := kernelnbd.Find(shell(t, "cat /sys/block/nbd*/backend"))
	must(t, err)
	equal(t, "the number of NBD devices", len(found), 1)
	must(t, found[0].Disconnect())
}

func allocatedBytes(t *testing.T, path string) int64 {
	var stat syscall.Stat_t
	must(t, syscall.Stat(path, &stat))
	return stat.Blocks * 512
}

func shell(t *testing.T, script string) string {
	t.Helper()
	output, err := exec.Command("sh", "-e", "-c", script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return strings.TrimSpace(string(output))
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
