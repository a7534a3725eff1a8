// Package transport is the link between two sites: an ordered stream of messages
// over TCP, which only holders of the key can read or write.
//
// A connection opens in the clear with a greeting from each side:
//
//	0  magic    "RMLK"
//	4  oldest   u8, the oldest protocol version that the site speaks
//	5  newest   u8
//	6  flags    u8, 1 if its CPU has AES instructions
//
// A Noise NNpsk0 handshake follows, with X25519 and SHA-256, and both greetings as
// its prologue. The cipher is AES-256-GCM if both CPUs have it, and otherwise
// ChaCha20-Poly1305. The server's message is preceded by a byte, 0 if the key was right.
package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/flynn/noise"
	"golang.org/x/sys/cpu"
)

// Version is the newest version of the protocol, the messages on it included.
const Version = 1

const (
	oldestVersion    = 1
	magic            = "RMLK"
	greetingSize     = 7
	flagAES          = 1
	noiseMessageSize = 48

	keyAccepted = 0
	keyRefused  = 1

	handshakeTimeout = 10 * time.Second
)

var (
	// ErrWrongKey means that the two sites hold different keys.
	ErrWrongKey = errors.New("the two sites have different keys")
	// ErrVersion means that the two sites share no version of the protocol.
	ErrVersion = errors.New("the two sites share no protocol version")

	errNotRmirror = errors.New("the peer does not speak rmirror's protocol")
)

// Client opens a link on a connection that this site made. It closes raw on failure.
func Client(ctx context.Context, raw net.Conn, key Key) (*Conn, error) {
	return establish(ctx, raw, func() (*Conn, error) { return initiate(raw, key) })
}

// Server opens a link on a connection that this site accepted, from a peer that has any
// of the keys. It closes raw on failure.
func Server(ctx context.Context, raw net.Conn, keys ...Key) (*Conn, error) {
	return establish(ctx, raw, func() (*Conn, error) { return respond(raw, keys) })
}

// establish gives the whole handshake one deadline, however slowly the peer talks.
func establish(ctx context.Context, raw net.Conn, handshake func() (*Conn, error)) (*Conn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, handshakeTimeout, fmt.Errorf("no answer within %v", handshakeTimeout))
	defer cancel()
	keepOpen := context.AfterFunc(ctx, func() { raw.Close() })
	conn, err := handshake()
	if !keepOpen() {
		err = context.Cause(ctx)
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	conn.start()
	return conn, nil
}

func initiate(raw net.Conn, key Key) (*Conn, error) {
	agreed, err := greet(raw, true)
	if err != nil {
		return nil, err
	}
	state, err := newHandshake(agreed, key, true)
	if err != nil {
		return nil, err
	}
	first, _, _, err := state.WriteMessage(nil, nil)
	if err != nil {
		return nil, err
	}
	if _, err := raw.Write(first); err != nil {
		return nil, err
	}
	answer := make([]byte, 1+noiseMessageSize)
	if _, err := io.ReadFull(raw, answer); err != nil {
		return nil, err
	}
	_, toServer, toClient, err := state.ReadMessage(nil, answer[1:])
	if answer[0] != keyAccepted || err != nil {
		return nil, ErrWrongKey
	}
	conn := newConn(raw, origin{key, state.ChannelBinding(), true}, toServer, toClient)
	return conn, conn.send(heartbeat, nil)
}

func respond(raw net.Conn, keys []Key) (*Conn, error) {
	agreed, err := greet(raw, false)
	if err != nil {
		return nil, err
	}
	first := make([]byte, noiseMessageSize)
	if _, err := io.ReadFull(raw, first); err != nil {
		return nil, err
	}
	for _, key := range keys {
		if state := accept(agreed, key, first); state != nil {
			return welcome(raw, key, state)
		}
	}
	_, _ = raw.Write(append([]byte{keyRefused}, make([]byte, noiseMessageSize)...))
	return nil, ErrWrongKey
}

// accept returns the handshake that a first message opens, or nil if it was made with another key.
func accept(agreed terms, key Key, first []byte) *noise.HandshakeState {
	state, err := newHandshake(agreed, key, false)
	if err == nil {
		_, _, _, err = state.ReadMessage(nil, first)
	}
	if err != nil {
		return nil
	}
	return state
}

func welcome(raw net.Conn, key Key, state *noise.HandshakeState) (*Conn, error) {
	answer, toServer, toClient, err := state.WriteMessage([]byte{keyAccepted}, nil)
	if err != nil {
		return nil, err
	}
	if _, err := raw.Write(answer); err != nil {
		return nil, err
	}
	// The first message could be a recording. One under the fresh keys cannot.
	conn := newConn(raw, origin{key, state.ChannelBinding(), false}, toClient, toServer)
	kind, length, err := conn.readHeader()
	if err == nil && (kind != heartbeat || length != 0) {
		err = errNotRmirror
	}
	return conn, err
}

// terms is what both sides of a handshake must agree on, but for the key.
type terms struct {
	suite    noise.CipherSuite
	prologue []byte
}

func greet(raw net.Conn, initiator bool) (terms, error) {
	ours, theirs := append([]byte(magic), oldestVersion, Version, 0), make([]byte, greetingSize)
	if cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ || cpu.ARM64.HasAES && cpu.ARM64.HasPMULL {
		ours[6] |= flagAES
	}
	if _, err := raw.Write(ours); err != nil {
		return terms{}, err
	}
	if _, err := io.ReadFull(raw, theirs); err != nil {
		return terms{}, err
	}
	if string(theirs[:4]) != magic {
		return terms{}, errNotRmirror
	}
	if oldest, newest := theirs[4], theirs[5]; oldest > Version || newest < oldestVersion {
		return terms{}, fmt.Errorf("%w: this one speaks %d to %d, the other %d to %d; upgrade the older one",
			ErrVersion, oldestVersion, Version, oldest, newest)
	}
	cipher := noise.CipherChaChaPoly
	if ours[6]&theirs[6]&flagAES != 0 {
		cipher = noise.CipherAESGCM
	}
	prologue := slices.Concat(theirs, ours)
	if initiator {
		prologue = slices.Concat(ours, theirs)
	}
	return terms{noise.NewCipherSuite(noise.DH25519, cipher, noise.HashSHA256), prologue}, nil
}

func newHandshake(agreed terms, key Key, initiator bool) (*noise.HandshakeState, error) {
	return noise.NewHandshakeState(noise.Config{
		CipherSuite: agreed.suite, Pattern: noise.HandshakeNN, Initiator: initiator, Prologue: agreed.prologue,
		PresharedKey: key.secret[:], PresharedKeyPlacement: 0,
	})
}
