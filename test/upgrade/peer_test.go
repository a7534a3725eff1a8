package upgrade

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/flynn/noise"

	"rmirror/test/rig"
)

// The kinds of message in version 1 of the link.
const (
	heartbeat byte = iota
	hello
	welcome
	refusal
	briefing
	batch
	ack
	pin
	question
	answer
)

type message struct {
	FromMirror bool   `json:"from_mirror,omitempty"`
	Kind       byte   `json:"kind"`
	Body       []byte `json:"body"`
}

// peer speaks the handshake and the frames of version 1. Each connection has fresh keys,
// so a recording cannot hold those; this stands in for it. It shares no code with the
// daemon, and must not follow when that changes.
type peer struct {
	net.Conn
	out, in *noise.CipherState
}

// speaks is the oldest and the newest version in a greeting.
type speaks [2]byte

const frameSize, tagSize = 256 << 10, 16

func shakeHands(raw net.Conn, versions speaks, asPrimary bool) (*peer, error) {
	p := &peer{Conn: raw}
	ours := []byte{'R', 'M', 'L', 'K', versions[0], versions[1], 1}
	theirs, err := p.swap(ours, len(ours))
	if err = errors.Join(err, raw.SetDeadline(time.Now().Add(rig.Patience))); err != nil {
		return nil, err
	}
	if theirs[4] > versions[1] || theirs[5] < versions[0] {
		return nil, fmt.Errorf("the daemon speaks %d to %d, and this peer %v", theirs[4], theirs[5], versions)
	}
	cipher, prologue := noise.CipherChaChaPoly, slices.Concat(theirs, ours)
	if theirs[6]&1 != 0 {
		cipher = noise.CipherAESGCM
	}
	if asPrimary {
		prologue = slices.Concat(ours, theirs)
	}
	state := must(noise.NewHandshakeState(noise.Config{
		CipherSuite: noise.NewCipherSuite(noise.DH25519, cipher, noise.HashSHA256),
		Pattern:     noise.HandshakeNN, Initiator: asPrimary, Prologue: prologue, PresharedKey: secret,
	}))
	if asPrimary {
		return p, p.initiate(state)
	}
	return p, p.respond(state)
}

func (p *peer) initiate(state *noise.HandshakeState) error {
	first, _, _, err := state.WriteMessage(nil, nil)
	if err != nil {
		return err
	}
	second, err := p.swap(first, 1+48)
	if err != nil {
		return err
	}
	if _, p.out, p.in, err = state.ReadMessage(nil, second[1:]); err != nil {
		return err
	}
	return p.send(heartbeat, nil)
}

func (p *peer) respond(state *noise.HandshakeState) error {
	first, err := p.swap(nil, 48)
	if err != nil {
		return err
	}
	if _, _, _, err := state.ReadMessage(nil, first); err != nil {
		return err
	}
	var second []byte
	if second, p.in, p.out, err = state.WriteMessage([]byte{0}, nil); err == nil {
		_, err = p.Write(second)
	}
	return err
}

// swap writes some bytes, and then reads some.
func (p *peer) swap(out []byte, length int) ([]byte, error) {
	in := make([]byte, length)
	_, err := p.Write(out)
	if err == nil {
		_, err = io.ReadFull(p, in)
	}
	return in, err
}

func (p *peer) send(kind byte, body []byte) error {
	sealed := must(p.out.Encrypt(nil, nil, binary.LittleEndian.AppendUint32([]byte{kind}, uint32(len(body)))))
	for frame := range slices.Chunk(body, frameSize) {
		sealed = must(p.out.Encrypt(sealed, nil, frame))
	}
	_, err := p.Write(sealed)
	return err
}

func (p *peer) receive() (m message, err error) {
	header, err := p.open(nil, 5)
	if err != nil {
		return m, err
	}
	m.Kind = header[0]
	for length := int(binary.LittleEndian.Uint32(header[1:])); len(m.Body) < length && err == nil; {
		m.Body, err = p.open(m.Body, min(length-len(m.Body), frameSize))
	}
	return m, err
}

// next returns the next message that is no heartbeat, and answers those that are.
func (p *peer) next() (message, error) {
	for {
		m, err := p.receive()
		if err != nil || m.Kind != heartbeat {
			return m, err
		}
		if err := p.send(heartbeat, nil); err != nil {
			return m, err
		}
	}
}

func (p *peer) open(before []byte, length int) ([]byte, error) {
	sealed := make([]byte, length+tagSize)
	if _, err := io.ReadFull(p, sealed); err != nil {
		return nil, err
	}
	return p.in.Decrypt(before, nil, sealed)
}
