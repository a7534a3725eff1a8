package nbd

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"rmirror/internal/certs"
)

// guarded is a server that insists on TLS.
type guarded struct {
	*Server
	t      *testing.T
	path   string
	client *tls.Config
}

func newGuarded(t *testing.T, export Export, stallTimeout time.Duration) guarded {
	dir := filepath.Join(t.TempDir(), "c")
	must(t, certs.Generate(dir, []string{"nbd.example"}))
	config, err := certs.Server(filepath.Join(dir, certs.ServerFolder))
	must(t, err)
	own, err := tls.LoadX509KeyPair(filepath.Join(dir, certs.ClientFolder, "client-cert.pem"), filepath.Join(dir, certs.ClientFolder, "client-key.pem"))
	must(t, err)
	g := guarded{newTestServer(t, export), t, filepath.Join(t.TempDir(), "s"), &tls.Config{ServerName: "nbd.example", RootCAs: config.ClientCAs, Certificates: []tls.Certificate{own}}}
	g.memory.stallTimeout = stallTimeout
	listener, err := net.Listen("unix", g.path)
	must(t, err)
	go func() { _ = g.ServeTLS(listener, config) }()
	return g
}

// expectRejected checks that the server ends TLS rather than answer.
func (p *peer) expectRejected() {
	p.t.Helper()
	_, _ = p.Write(appendOption(nil, optionList, nil)) // it may have ended already
	if kind, _, err := readAnswer(p); err == nil {
		p.t.Errorf("the server answered %d", kind)
	}
}

func (g guarded) startTLS(config *tls.Config) *peer {
	plain := greet(g.t, g.path)
	plain.ask(optionStartTLS, nil, answerAck)
	return newPeer(g.t, tls.Client(plain.Conn, config))
}

func (g guarded) connect() *peer {
	p := g.startTLS(g.client)
	p.ask(optionGo, infoOption(exportName), answerInfo, answerInfo, answerAck)
	return p
}

func TestNothingIsToldBeforeTLS(t *testing.T) {
	g := newGuarded(t, newMemoryExport(512), patience)
	p := greet(t, g.path)
	for _, o := range []option{optionList, optionInfo, optionGo, optionStructuredReply, optionListMetaContext, 99} {
		p.ask(o, infoOption(exportName), refusalNeedsTLS)
	}
	p.put(appendOption(nil, optionExportName, []byte(exportName)))
	p.expectClosed()
	g.startTLS(g.client).ask(optionStartTLS, nil, refusalInvalid)
}

func TestAClientNeedsACertificateOfTheAuthority(t *testing.T) {
	g, other := newGuarded(t, newMemoryExport(512), patience), newGuarded(t, newMemoryExport(512), patience)
	for _, own := range []*tls.Certificate{{}, &other.client.Certificates[0]} {
		config := g.client.Clone()
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return own, nil }
		g.startTLS(config).expectRejected()
	}
}

func TestALongTLSHandshakeIsCutShort(t *testing.T) {
	g := newGuarded(t, newMemoryExport(512), patience)
	config := g.client.Clone()
	for size := 0; size < maxTLSHandshake; size += len(config.Certificates[0].Certificate[0]) {
		config.Certificates[0].Certificate = append(config.Certificates[0].Certificate, config.Certificates[0].Certificate[0])
	}
	g.startTLS(config).expectRejected()
}

// slowly passes a little at a time, so that the other side's deadlines expire.
type slowly struct{ net.Conn }

func (s slowly) Read(into []byte) (int, error) {
	time.Sleep(2 * time.Millisecond)
	return s.Conn.Read(into)
}

func (s slowly) Write(data []byte) (int, error) {
	n, _ := s.Conn.Write(data[:len(data)/2])
	time.Sleep(2 * time.Millisecond)
	rest, err := s.Conn.Write(data[n:])
	return n + rest, err
}

func TestTransfersUnderTLSOutlastTheirDeadlines(t *testing.T) {
	const size = 1 << 20
	g := newGuarded(t, newMemoryExport(size), time.Millisecond)
	plain := greet(t, g.path)
	plain.ask(optionStartTLS, nil, answerAck)
	p := newPeer(t, tls.Client(slowly{plain.Conn}, g.client))
	p.ask(optionGo, infoOption(exportName), answerInfo, answerInfo, answerAck)
	p.send(newRequest(commandWrite, 7, 0, size), newRequest(commandRead, 8, 0, size))
	if data := p.expect(outcomes{7: success, 8: success}); !bytes.Equal(data[8], bytes.Repeat([]byte{7}, size)) {
		t.Error("what was written is not read")
	}
}

func TestAClientThatStallsUnderTLSLosesItsMemory(t *testing.T) {
	g := newGuarded(t, newMemoryExport(maxPayload), 10*time.Millisecond)
	g.connect().send(newRequest(commandRead, 1, 0, maxPayload))
	eventually(t, "it holds the large arena", func() bool { return g.memory.large.lentBytes() > 0 })
	other := g.connect()
	other.send(newRequest(commandRead, 2, 0, 2*maxSmallPayload))
	other.expect(outcomes{2: success})
	eventually(t, "it is dropped", func() bool { return len(g.slots) == 1 })
}

// gathered holds writes back, so that they arrive together.
type gathered struct {
	net.Conn
	out io.Writer
}

func (g *gathered) Write(data []byte) (int, error) { return g.out.Write(data) }

func TestARequestThatArrivesWithTheEndOfTLSIsServed(t *testing.T) {
	g := newGuarded(t, newMemoryExport(512), patience)
	plain := greet(t, g.path)
	plain.ask(optionStartTLS, nil, answerAck)
	beneath, held := &gathered{plain.Conn, plain.Conn}, new(bytes.Buffer)
	socket := tls.Client(beneath, g.client)
	p := newPeer(t, socket)
	p.ask(optionGo, infoOption(exportName), answerInfo, answerInfo, answerAck)
	beneath.out = held
	p.send(newRequest(commandWrite, 7, 0, 512))
	must(t, socket.CloseWrite())
	must(t, plain.SetDeadline(time.Now().Add(patience)))
	plain.put(held.Bytes())
	p.expect(outcomes{7: success})
}
