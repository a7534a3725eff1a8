package e2e

import (
	"bytes"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"rmirror/internal/report"
	"rmirror/test/rig"
	"rmirror/transport"
)

func TestNoClearTextCrossesTheLink(t *testing.T) {
	t.Parallel()
	const group, volume, sentence = "payroll-accounts", "salaries-table", "The quick brown fox earns a secret salary. "
	var mu sync.Mutex
	var seen []byte
	p := newBarePair(t)
	p.link.Set(rig.Shape{Tap: func(data []byte) {
		mu.Lock()
		defer mu.Unlock()
		seen = append(seen, data...)
	}})
	p.a.Run("vgcreate", "--mirror", p.link.Address, "--compress", "none", "--delta", "off", group)
	createVolume(p.a, group, volume, mib)
	image := bytes.Repeat([]byte(sentence), mib)[:mib]
	write(t, p.a, group+"/"+volume, 0, image)
	p.a.Wait(group)
	requireRestores(t, p.b, group+"/"+volume, image)

	mu.Lock()
	defer mu.Unlock()
	requireBetween(t, "seen on the link", int64(len(seen)), mib, 2*mib)
	key := strings.TrimSpace(string(must(os.ReadFile(p.a.Key))))
	for _, secret := range []string{group, volume, "brown fox", key[len(key)-16:]} {
		if bytes.Contains(seen, []byte(secret)) {
			t.Errorf("%q crossed the link in the clear", secret)
		}
	}
}

func TestRandomDataCostsLittleMoreThanItsSize(t *testing.T) {
	t.Parallel()
	const size = 8 * mib
	p, image := newPair(t, size), noise(1, size)
	requireBetween(t, "8 MiB of random data", p.cost(func() { write(t, p.a, "db/data", 0, image) }), size, size*102/100)
	p.requireMirrored(image)
}

func TestStatusNamesAWrongKeyUntilItIsPutRight(t *testing.T) {
	t.Parallel()
	a, b := newSites(t)
	b.Key = rig.NewKey(t)
	p := connect(t, a, b)
	a.Run("vgcreate", "--mirror", p.link.Address, "db")
	p.awaitState(report.Failed, "different keys")
	requireContains(t, a.Run("status"), "different keys", "copy this site's key file")
	requireFailure(t, a.Try("status", "--check"), exitProblem, p.link.Address, "different keys")
	requireFailure(t, a.Try("wait", "--timeout", "10ms", "db"), exitFailed, "timed out")
	requireContains(t, b.Run("status"), "no groups")

	b.Stop()
	b.Key = a.Key
	b.Start()
	p.settle()
}

// greeter listens as a peer that says one thing, and then only reads.
func greeter(t *testing.T, greeting []byte) (address string) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			_, _ = conn.Write(greeting)
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestStatusNamesAPeerThatSpeaksSomethingElse(t *testing.T) {
	t.Parallel()
	newer := slices.Concat([]byte("RMLK"), []byte{transport.Version + 1, transport.Version + 1, 0})
	for reason, peer := range map[string]struct {
		greeting []byte
		state    report.State
	}{
		"protocol version":                  {newer, report.Failed},
		"does not speak rmirror's protocol": {[]byte("SSH-2.0-OpenSSH\r\n"), report.Disconnected},
	} {
		a := rig.StartSite(t, rig.NewKey(t))
		a.Run("vgcreate", "--mirror", greeter(t, peer.greeting), "db")
		awaitState(t, a, peer.state, reason)
		requireContains(t, a.Run("status"), reason)
	}
}

func TestASiteIsNotItsOwnMirror(t *testing.T) {
	t.Parallel()
	a := rig.StartSite(t, rig.NewKey(t))
	a.Run("vgcreate", "--mirror", a.Listen, "db")
	awaitState(t, a, report.Failed, "this site itself")
}

// One batch takes longer to cross than the 10 s for which a site bears silence, and
// the mirror has nothing to acknowledge meanwhile.
func TestALinkThatBwlimitFillsStaysUp(t *testing.T) {
	t.Parallel()
	const size = 13 * 16 * kib
	p, image := newPair(t, size, "--bwlimit", "16K"), noise(1, size)
	connection := p.b.Group("db").Primary
	write(t, p.a, "db/data", 0, image)
	p.requireMirrored(image)
	if now := p.b.Group("db").Primary; now != connection || now == "" {
		t.Errorf("the link from %q was replaced by one from %q", connection, now)
	}
}

func TestWritersDoNotWaitForAFrozenLink(t *testing.T) {
	t.Parallel()
	for name, inHandshake := range map[string]bool{"while streaming": false, "in its handshake": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, l := newPair(t, mib, "--spool-size", "1M", "--delta", "off", "--compress", "none"), newLedger(t, mib, "db/data")
			if inHandshake {
				p.cut()
			}
			p.link.Set(rig.Shape{Frozen: true})
			l.longest = 512 * kib
			l.writeBytes(p.a, 48*mib) // more than the spool, the group's memory and the sockets hold
			if count, _ := l.restored(p.b); count != 0 {
				t.Fatalf("%d writes crossed a frozen link", count)
			}
			p.mend()
			p.a.Wait("db")
			l.requireAllOn(p.b)
		})
	}
}
