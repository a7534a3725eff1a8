package transport

import (
	"testing"
	"testing/synctest"
)

func TestAServerTakesAnyOfItsKeysAndKnowsWhich(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, used, other := newPair(t), GenerateKey(), GenerateKey()
		go func() {
			if client, err := Client(t.Context(), p.near, used); err == nil {
				client.Close()
			}
		}()
		server, err := Server(t.Context(), p.far, other, used, GenerateKey())
		if err != nil {
			t.Fatal(err)
		}
		defer server.Close()
		if !server.PeerHolds(used) || server.PeerHolds(other) {
			t.Error("the server is wrong about the peer's key")
		}
	})
}

func TestAProofHoldsOnlyOnItsLinkAndInItsDirection(t *testing.T) {
	further := GenerateKey()
	var proofs []byte
	withLink(t, func(t *testing.T, _ pair, client, server *Conn) {
		if err := client.Prove([]Key{GenerateKey(), further}); err != nil {
			t.Fatal(err)
		}
		carry(t, client, server, nil)
		if !server.PeerHolds(further) || server.PeerHolds(GenerateKey()) {
			t.Fatal("the server is wrong about the peer's keys")
		}
		proofs = *server.proofs.Load()
		_ = server.Send(heartbeat, proofs)
		if carry(t, server, client, nil); client.PeerHolds(further) {
			t.Error("a proof was accepted when sent back")
		}
	})
	withLink(t, func(t *testing.T, _ pair, client, server *Conn) {
		_ = client.Send(heartbeat, append(proofs, "and a stub"...))
		if carry(t, client, server, nil); server.PeerHolds(further) {
			t.Error("a proof was accepted on another link")
		}
	})
}
