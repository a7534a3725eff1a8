package transport

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/sim"
)

type recorder struct {
	net.Conn
	sent bytes.Buffer
}

func (r *recorder) Write(data []byte) (int, error) {
	r.sent.Write(data)
	return r.Conn.Write(data)
}

// pair is a connection on a simulated network, whose handshake has not begun.
type pair struct {
	network *sim.Network
	near    *recorder
	far     net.Conn
}

func newPair(t *testing.T) pair {
	t.Helper()
	network := sim.NewNetwork(1, time.Millisecond, 1<<30)
	server := network.Listen("server")
	near, err := network.Listen("client").Dial(context.Background(), "server")
	if err != nil {
		t.Fatal(err)
	}
	far, _ := server.Accept()
	return pair{network, &recorder{Conn: near}, far}
}

func (p pair) shake(clientKey, serverKey Key) (client, server *Conn, clientErr, serverErr error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		server, serverErr = Server(context.Background(), p.far, serverKey)
	}()
	client, clientErr = Client(context.Background(), p.near, clientKey)
	<-done
	return client, server, clientErr, serverErr
}

func withLink(t *testing.T, test func(t *testing.T, p pair, client, server *Conn)) {
	synctest.Test(t, func(t *testing.T) {
		p, key := newPair(t), GenerateKey()
		client, server, clientErr, serverErr := p.shake(key, key)
		if err := errors.Join(clientErr, serverErr); err != nil {
			t.Fatal(err)
		}
		defer server.Close()
		defer client.Close()
		test(t, p, client, server)
	})
}

func carry(t *testing.T, from, to *Conn, body []byte) {
	t.Helper()
	go func() { _ = from.Send(7, body) }()
	if message, err := to.Receive(MaxMessage, nil); err != nil || message.Kind != 7 || !bytes.Equal(message.Body, body) {
		t.Fatalf("a message of %d bytes arrives as %d: %v", len(body), len(message.Body), err)
	}
}

func TestMessagesArriveWholeWhateverTheWorkersAndNeverInTheClear(t *testing.T) {
	withLink(t, func(t *testing.T, p pair, client, server *Conn) {
		const secret = "nobody on the way may read this"
		for i, size := range []int{0, 1, frameSize - 1, frameSize, frameSize + 1, 5*frameSize + 3} {
			client.Tune(1+i%3, 0)
			server.Tune(1+i%4, 0)
			body := make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(body)
			copy(body, secret)
			carry(t, client, server, body)
			carry(t, server, client, body)
		}
		if synctest.Wait(); bytes.Contains(p.near.sent.Bytes(), []byte(secret[:8])) {
			t.Error("clear text crossed the link")
		}
	})
}

func TestKeysChangeInTheMiddleOfAMessage(t *testing.T) {
	withLink(t, func(t *testing.T, _ pair, client, server *Conn) {
		client.Tune(4, 0)
		client.out.count, server.in.count = framesPerKey-2, framesPerKey-2
		before := client.out.state.UnsafeKey()
		carry(t, client, server, make([]byte, 4*frameSize))
		if synctest.Wait(); client.out.state.UnsafeKey() == before {
			t.Error("the key is the same")
		}
	})
}

func TestAChangedByteAnywhereEndsTheLink(t *testing.T) {
	for offset := range int64(headerSize + 10 + 2*tagSize) {
		withLink(t, func(t *testing.T, p pair, client, server *Conn) {
			p.network.SpoilAfter(offset, sim.Flip)
			_ = client.Send(7, make([]byte, 10))
			if _, err := server.Receive(MaxMessage, nil); !errors.Is(err, errForged) {
				t.Errorf("byte %d: %v", offset, err)
			}
		})
	}
}

func TestAnOversizedMessageIsRefusedBeforeItsBody(t *testing.T) {
	withLink(t, func(t *testing.T, p pair, client, server *Conn) {
		header := client.out.next(binary.LittleEndian.AppendUint32([]byte{7}, 1<<31), make([]byte, 64))
		_ = header.seal()
		_, _ = p.near.Write(header.sealed)
		if _, err := server.Receive(MaxMessage, nil); err == nil || !strings.Contains(err.Error(), "the limit is") {
			t.Error(err)
		}
	})
}

func TestHeartbeatsKeepAnIdleLinkAndSilenceEndsIt(t *testing.T) {
	withLink(t, func(t *testing.T, p pair, _, server *Conn) {
		start := time.Now()
		time.AfterFunc(time.Hour, func() { p.network.Stall("client", true) })
		_, err := server.Receive(MaxMessage, nil)
		if took := time.Since(start); err == nil || !strings.Contains(err.Error(), "silent") || took < time.Hour || took > time.Hour+silenceLimit {
			t.Errorf("after %v: %v", took, err)
		}
	})
}

func TestACappedLinkKeepsItsRateAndDoesNotTimeOut(t *testing.T) {
	withLink(t, func(t *testing.T, _ pair, client, server *Conn) {
		client.Tune(2, 10<<10)
		start := time.Now()
		carry(t, client, server, make([]byte, 600<<10))
		if took := time.Since(start); took < 59*time.Second || took > 61*time.Second {
			t.Errorf("a minute's worth took %v", took)
		}
	})
}

func TestBothEndsNameAWrongKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, _, clientErr, serverErr := newPair(t).shake(GenerateKey(), GenerateKey())
		if !errors.Is(clientErr, ErrWrongKey) || !errors.Is(serverErr, ErrWrongKey) {
			t.Errorf("client: %v; server: %v", clientErr, serverErr)
		}
	})
}

// scripted is a peer that says one thing, whatever it hears.
type scripted struct {
	net.Conn
	script io.Reader
}

func (s scripted) Read(into []byte) (int, error) { return s.script.Read(into) }
func (scripted) Write(data []byte) (int, error)  { return len(data), nil }
func (scripted) SetReadDeadline(time.Time) error { return nil }
func (scripted) Close() error                    { return nil }

func TestARecordedClientIsNotAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, key := newPair(t), GenerateKey()
		client, server, _, _ := p.shake(key, key)
		client.Close()
		server.Close()
		if _, err := Server(context.Background(), scripted{script: &p.near.sent}, key); !errors.Is(err, errForged) {
			t.Error(err)
		}
	})
}

func TestAPeerThatTricklesGetsOneDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, start := newPair(t), time.Now()
		go func() {
			for _, b := range []byte(magic) {
				_, _ = p.near.Write([]byte{b})
				time.Sleep(handshakeTimeout / 2)
			}
		}()
		if _, err := Server(context.Background(), p.far, GenerateKey()); err == nil || time.Since(start) > handshakeTimeout {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
		time.Sleep(2 * handshakeTimeout)
	})
}

func FuzzHandshake(f *testing.F) {
	f.Add([]byte("GET / HTTP/1.1\r\n\r\n"))
	f.Add([]byte(magic + "\x09\x09\x01"))
	f.Add(append([]byte(magic+"\x01\x01\x01"), make([]byte, 100)...))
	key := GenerateKey()
	f.Fuzz(func(t *testing.T, script []byte) {
		_, clientErr := Client(context.Background(), scripted{script: bytes.NewReader(script)}, key)
		_, serverErr := Server(context.Background(), scripted{script: bytes.NewReader(script)}, key)
		if clientErr == nil || serverErr == nil {
			t.Fatal("a peer without the key was accepted")
		}
	})
}

// A peer that has the key may still send any header, and any number of bytes after it.
func FuzzReceive(f *testing.F) {
	f.Add(byte(7), uint32(3), []byte("abc"))
	f.Add(byte(0), uint32(1<<30), []byte{})
	f.Fuzz(func(t *testing.T, kind byte, length uint32, body []byte) {
		withLink(t, func(t *testing.T, p pair, client, server *Conn) {
			body = body[:min(len(body), 32<<10)]
			for _, plain := range [][]byte{binary.LittleEndian.AppendUint32([]byte{kind}, length), body} {
				frame := client.out.next(plain, make([]byte, len(plain)+tagSize))
				_ = frame.seal()
				_, _ = p.near.Write(frame.sealed)
			}
			client.Close()
			message, err := server.Receive(64<<10, nil)
			if err == nil && length > 0 && !bytes.Equal(message.Body, body) {
				t.Error("a message arrived that was not sent")
			}
		})
	})
}
