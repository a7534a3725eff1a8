package simulation

import (
	"context"
	"errors"
	"slices"
	"strings"

	"rmirror/internal/report"
	"rmirror/internal/site"
)

func (w *world) feeder(n *node) *node {
	if n.relay != nil {
		return n.relay
	}
	return w.primary
}

func (w *world) relayed() bool {
	return slices.ContainsFunc(w.nodes, func(n *node) bool { return n.relay != nil })
}

// removeMirror reports whether the quorum has allowed it.
func (w *world) removeMirror(n *node) (removed bool) {
	w.insist(w.feeder(n), "removing a mirror", func(s *site.Site) error {
		err := s.ChangeGroup(context.Background(), group, site.Change{RemoveMirrors: []string{n.address}})
		if removed = err == nil || strings.Contains(err.Error(), "is no mirror of"); removed || strings.Contains(err.Error(), "--quorum") {
			return nil
		}
		return err
	})
	return removed
}

// changeRelay puts one mirror behind the other, or takes it back.
func (w *world) changeRelay() {
	mirrors := w.mirrors()
	if w.noteAcks(); len(mirrors) < 2 || !mirrors[0].ready() {
		return
	}
	if w.relayed() {
		if w.IntN(4) == 0 {
			w.reunite()
		}
		return
	}
	relay, n := mirrors[0], mirrors[1]
	if !w.removeMirror(n) {
		return
	}
	n.relay = relay
	w.write()
	w.addMirror(n)
	w.eventually("showing the tree on the primary", func() error {
		w.healAll()
		for m := range report.Walk(w.primary.status().Mirrors) {
			if m.Address == n.address {
				return nil
			}
		}
		return errors.New("it does not")
	})
}

// endRelays leaves it to the primary to feed every mirror.
func (w *world) endRelays() {
	for _, n := range w.nodes {
		if n.relay != nil && n.relay != w.primary {
			w.removeMirror(n)
		}
		n.relay = nil
	}
}
