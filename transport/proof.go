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
// the key that opened the link and any proofs before, so a key can be taken back too.

// maxProofs bounds the keys that a side shows.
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

// Prove shows the peer which keys this site holds, of which 16 count. It sends nothing if
// the peer knows that already. One goroutine at a time may call it.
func (c *Conn) Prove(keys []Key) error {
	if i := slices.Index(keys, c.origin.key); i > 0 {
		keys = slices.Concat(keys[i:i+1], keys[:i], keys[i+1:])
	}
	keys = keys[:min(len(keys), maxProofs)]
	if c.proved == nil {
		c.proved = []Key{c.origin.key}
	}
	if len(keys) == 0 || slices.Equal(keys, c.proved) {
		return nil
	}
	var proofs []byte
	for _, key := range keys {
		state, err := newHandshake(terms{proofSuite, c.origin.proofPrologue(true)}, key, true)
		if err == nil {
			proofs, _, _, err = state.WriteMessage(proofs, nil)
		}
		if err != nil {
			return err
		}
	}
	c.proved = slices.Clone(keys)
	return c.Send(heartbeat, proofs)
}

// PeerHolds reports whether a key is among those that the peer proved last. Until it
// proves any, it holds the one that opened the link.
func (c *Conn) PeerHolds(key Key) bool {
	proofs := c.proofs.Load()
	if proofs == nil {
		return key == c.origin.key
	}
	for proof := range slices.Chunk(*proofs, noiseMessageSize) {
		if accept(terms{proofSuite, c.origin.proofPrologue(false)}, key, proof) != nil {
			return true
		}
	}
	return false
}

func (c *Conn) keepProofs(body []byte) {
	if len(body) > 0 {
		c.proofs.Store(new(slices.Clone(body[:min(len(body), maxProofs*noiseMessageSize)])))
	}
}
