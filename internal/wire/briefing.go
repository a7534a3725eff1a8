package wire

import (
	"errors"
	"fmt"
	"slices"

	"rmirror/internal/address"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

const (
	// MaxRelays bounds the relays between a primary and a mirror.
	MaxRelays = 8
	// MaxCuts bounds the cuts that a primary remembers.
	MaxCuts = 16
)

// Briefing is what a mirror keeps of its primary's configuration. store.Config
// describes the fields.
type Briefing struct {
	Settings settings.Settings `json:"settings"`
	Peers    []string          `json:"peers,omitempty"`
	Cuts     []timeline.Point  `json:"cuts,omitempty"`
	// Path ends with the sender, if that is a relay.
	Path []timeline.ID `json:"path,omitempty"`
}

// BriefingFor returns what a site tells its mirror at an address.
func BriefingFor(mirror string, c store.Config) Briefing {
	b := Briefing{Settings: c.Settings, Cuts: c.Cuts}
	for _, peer := range slices.Concat(c.Others(), c.Mirrors) {
		if peer != mirror && !slices.Contains(b.Peers, peer) && len(b.Peers) < settings.MaxMirrors {
			b.Peers = append(b.Peers, peer)
		}
	}
	if c.Relay != 0 {
		b.Path = append(slices.Clone(c.Path), c.Relay)
	}
	return b
}

// Keep puts the briefing into a mirror's configuration.
func (b Briefing) Keep(c *store.Config) {
	c.Settings, c.Peers, c.Cuts, c.Path = b.Settings, b.Peers, b.Cuts, b.Path
}

// KeptIn reports whether Keep would change nothing.
func (b Briefing) KeptIn(c store.Config) bool {
	return b.Equal(Briefing{c.Settings, c.Peers, c.Cuts, c.Path})
}

// Equal reports whether two briefings say the same.
func (b Briefing) Equal(other Briefing) bool {
	return b.Settings == other.Settings && slices.Equal(b.Peers, other.Peers) && slices.Equal(b.Cuts, other.Cuts) && slices.Equal(b.Path, other.Path)
}

// Relayed reports whether a relay sent it.
func (b Briefing) Relayed() bool { return len(b.Path) > 0 }

// Ack returns what flushes wait for on this link. None waits for a relay's mirrors.
func (b Briefing) Ack() settings.Ack {
	if b.Relayed() {
		return settings.AckLocal
	}
	return b.Settings.Ack
}

// Check returns why a mirror cannot take the briefing, if it cannot.
func (b Briefing) Check() error {
	if len(b.Path) > MaxRelays {
		return Refuse(Misplaced, "it would be more than %d relays from the primary", MaxRelays)
	}
	if len(b.Peers) > settings.MaxMirrors || len(b.Cuts) > MaxCuts {
		return errors.New("the primary names too many peers or cuts")
	}
	for _, peer := range b.Peers {
		if _, err := address.Peer(peer); err != nil {
			return fmt.Errorf("the primary names a peer wrongly: %w", err)
		}
	}
	return b.Settings.Check()
}
