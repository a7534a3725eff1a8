package transport

import (
	"slices"

	"github.com/flynn/noise"
)

// A link can outlive the key that opened it, if each side has shown the other that it
// holds a further key. A proof is the first message of an NNpsk0 handshake under that
// key. Its prologue is the link's handshake hash, which is Noise's channel binding, and
// a byte that is 1 if the client is the prover. It is therefore of no use on another
// link, or when sent back. A side's proofs are the body of one heartbeat, and replace
// those before.

// maxProofs bounds the further keys that a side shows.
const maxProofs = 16

var proofSuite = noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256)

// origin is the handshake that opened a link.
type origin struct {
	key    Key
	hash   []byte
	client bool
}

func (o origin) proofPrologue(ours bool) []byte {
	if ours == o.client {
		return slices.Concat(o.hash, []byte{1})
	}
	return slices.Concat(o.hash, []byte{0})
}

// Prove shows the peer that this site holds keys, of which the first 16 count. It sends
// nothing for the key that opened the link.
func (c *Conn) Prove(keys []Key) error {
	var proofs []byte
	for _, key := range keys[:min(len(keys), maxProofs)] {
		if key == c.origin.key {
			continue
		}
		state, err := newHandshake(terms{proofSuite, c.origin.proofPrologue(true)}, key, true)
		if err == nil {
			proofs, _, _, err = state.WriteMessage(proofs, nil)
		}
		if err != nil {
			return err
		}
	}
	if proofs == nil {
		return nil
	}
	return c.Send(heartbeat, proofs)
}

// PeerHolds reports whether the peer opened the link with a key, or has proved it since.
func (c *Conn) PeerHolds(key Key) bool {
	if key == c.origin.key {
		return true
	}
	if proofs := c.proofs.Load(); proofs != nil {
		for proof := range slices.Chunk(*proofs, noiseMessageSize) {
			if accept(terms{proofSuite, c.origin.proofPrologue(false)}, key, proof) != nil {
				return true
			}
		}
	}
	return false
}

func (c *Conn) keepProofs(body []byte) {
	if len(body) > 0 {
		c.proofs.Store(new(slices.Clone(body[:min(len(body), maxProofs*noiseMessageSize)])))
	}
}
