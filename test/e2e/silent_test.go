package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/nbd"
	"rmirror/test/rig"
)

const silentPerPort = 1000

// crowd opens a thousand connections to each of a site's ports and sockets, which say
// nothing until hangUp.
func crowd(t *testing.T, s *rig.Site) (hangUp func()) {
	var conns []net.Conn
	hangUp = func() {
		for _, conn := range conns {
			conn.Close()
		}
	}
	t.Cleanup(hangUp)
	at := addressesOf(s)
	for range silentPerPort {
		for address, network := range map[string]string{
			at.Listen: "tcp", at.NBD: "tcp", at.HTTP: "tcp", filepath.Join(s.Dir, "nbd.sock"): "unix", filepath.Join(s.Dir, "control.sock"): "unix",
		} {
			rig.Eventually(t, func() error { // the kernel's queue may be full
				conn, err := net.Dial(network, address)
				if err == nil {
					conns = append(conns, conn)
				}
				return err
			})
		}
	}
	return hangUp
}

// requireFewDescriptors checks that a site holds at most 256 strangers at each of five doors.
func requireFewDescriptors(t *testing.T, s *rig.Site) {
	t.Helper()
	if open := len(must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Pid())))); open > 5*256+100 {
		t.Errorf("the daemon has %d files open", open)
	}
}

func TestAThousandSilentConnectionsToEachPortStopNothing(t *testing.T) {
	var files syscall.Rlimit
	if check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)); files.Cur < 6*silentPerPort {
		t.Skipf("the test may open only %d files", files.Cur)
	}
	a, b := newSites(t)
	a.Flags = []string{"--nbd", "127.0.0.1:0", "--http", ":0"}
	b.Flags = a.Flags
	p, l := connect(t, a, b).withGroup(mib), newLedger(t, mib, "db/data")
	connection, at := b.Group("db").Primary, addressesOf(a)
	stop := l.start(a, 20*time.Millisecond)

	hangUp := crowd(t, a)
	requireFewDescriptors(t, a)
	createVolume(a, "db", "more", mib)
	write(t, a, "db/more", 0, noise(1, blockSize))
	client, err := nbd.Dial("tcp", at.NBD, "db/more")
	check(t, err)
	check(t, client.Close())
	if status, body := fetch(t, at.HTTP, "/metrics"); status != http.StatusOK {
		t.Errorf("the metrics are %d %q", status, body)
	}
	a.Wait("db")
	requireFewDescriptors(t, a)
	hangUp()

	crowd(t, b)
	a.Wait("db")
	if now := b.Group("db").Primary; now != connection {
		t.Errorf("the link from %q was replaced by one from %q", connection, now)
	}
	p.cut()
	p.mend()
	p.settle()
	requireFewDescriptors(t, b)
	check(t, stop())
	a.Run("verify", "db")
	a.Wait("db")
	l.requireAllOn(b)
}
