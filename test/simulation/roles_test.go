package simulation

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// role repairs a node's own faults, and returns its role once its group is open.
func (w *world) role(n *node) (role store.Role) {
	w.eventually("opening the group on "+n.address, func() error {
		w.repair(n)
		status := n.status()
		if role = status.Role; status.Problem != "" && status.Point == 0 {
			return errors.New(status.Problem)
		}
		return nil
	})
	return role
}

// insist repeats an administrator's command, with the faults that are waiting only the first time.
func (w *world) insist(n *node, what string, command func(*site.Site) error) {
	w.eventually(what+" on "+n.address, func() error {
		err := errors.New("it is down")
		if n.up() {
			err = command(n.site)
		}
		if w.logf("%s on %s: %v", what, n.address, err); err != nil {
			w.repair(n)
		}
		return err
	})
}

func (w *world) addMirror(n *node) {
	w.insist(w.feeder(n), "adding a mirror", func(s *site.Site) error {
		return s.ChangeGroup(context.Background(), group, site.Change{AddMirrors: []string{n.address}})
	})
}

func (w *world) removeAndAddMirror() {
	n := oneOf(w, w.mirrors()...)
	if n.relay != nil {
		return
	}
	if w.primary.up() {
		_ = w.primary.site.ChangeGroup(context.Background(), group, site.Change{RemoveMirrors: []string{n.address}})
	}
	w.write()
	w.addMirror(n)
}

func (w *world) promote(n *node) {
	w.insist(n, "promoting", func(s *site.Site) error {
		if status := n.status(); status.Role == store.Primary && status.Point > 0 {
			return nil
		}
		_, err := s.Promote(context.Background(), group, site.Promotion{Force: true, AcceptLoss: true})
		return err
	})
}

// takeOver makes the reference follow a node that has become the primary.
func (w *world) takeOver(n *node, atLeast int) {
	var read content
	w.insist(n, "reading", func(*site.Site) (err error) {
		read, err = n.read()
		return err
	})
	old := w.primary.own
	place := old.find(read)
	if place < 0 && n.strayed && w.abandoned[read.fingerprint()] { // it goes on from a branch that its primary had given up
		old.states = append(old.states, read.fingerprint())
		defer func(states []fingerprint) { old.states = states }(old.states[:old.last()])
		place = old.last()
	}
	if place < 0 || place < atLeast {
		w.violated(1, "%s was promoted at state %d, and had to have %d", n.address, place, atLeast)
	}
	n.own = old.upTo(place, read)
	n.own.flushed, n.own.synced = place, place
	if old.flushed = old.synced; old.lostPower {
		old.answered = old.synced
	}
	w.primary = n
	for _, other := range w.nodes {
		other.atLeast, other.acked, other.window.oldest = 0, 0, 0
	}
}

// ready reports whether a mirror has a point of the present primary's.
func (n *node) ready() bool { return n.acked > 0 || n.atLeast > 0 }

// switchover swaps roles while the application writes, and must lose nothing.
func (w *world) switchover() {
	old, heir := w.primary, oneOf(w, w.mirrors()...)
	if w.noteAcks(); w.throttled || !heir.ready() || !w.settle(old) {
		return
	}
	var ended atomic.Bool
	var failure error
	s := old.site
	w.background.Go(func() {
		ctx, cancel := within(time.Minute)
		defer cancel()
		failure = s.Switchover(ctx, group, heir.address)
		ended.Store(true)
	})
	w.frozen = true
	for i := 0; !ended.Load(); i++ {
		if i < 12 {
			w.write()
		}
		time.Sleep(time.Duration(1+i*i) * time.Millisecond)
	}
	w.frozen = false
	w.logf("switched over to %s: %v", heir.address, failure)
	if w.role(old) == store.Primary {
		if failure == nil {
			w.violated(6, "%s is still the primary after a switchover", old.address)
		}
		return
	}
	w.promote(heir) // if the hand-over was cut short
	old.reap()
	w.takeOver(heir, old.own.answered)
	old.own = nil
	w.reunite()
}

// failover promotes a mirror by force, and may let the old primary write on.
func (w *world) failover() {
	old, heir := w.primary, oneOf(w, w.mirrors()...)
	if w.noteAcks(); w.throttled || !heir.ready() {
		return
	}
	w.dropDiverged()
	switch w.IntN(3) {
	case 0:
		old.crash(true)
	case 1:
		w.network.Stall(old.address, true)
	}
	if w.IntN(2) == 0 {
		w.setTrapOn(heir)
	}
	w.promote(heir)
	w.goOnFrom(heir, heir.atLeast)
}

// goOnFrom follows a promotion by force, after which the old primary may write on.
func (w *world) goOnFrom(heir *node, atLeast int) {
	old := w.primary
	ahead := w.pointsOfOthers(heir)
	former := old.own
	w.takeOver(heir, atLeast)
	for range w.IntN(4) {
		w.writeTo(old)
		w.flushOn(old)
		w.write()
	}
	w.abandon(former)
	w.abandon(old.own)
	w.reunite()
	w.requireKept(ahead)
}

// reunite follows the runbook, until every other site is a mirror of the primary.
func (w *world) reunite() {
	w.endRelays()
	for _, n := range w.mirrors() {
		w.addMirror(n)
	}
	for _, n := range w.mirrors() {
		var state report.State
		w.eventually("reaching "+n.address, func() error {
			w.healAll()
			for _, m := range w.primary.status().Mirrors {
				if state = m.State; m.Address == n.address && state != report.Disconnected && state != report.Failed {
					return nil
				}
			}
			return fmt.Errorf("it is %s", state)
		})
		if state == report.Diverged {
			w.demote(n)
		} else if n.own != nil {
			w.violated(6, "the old primary %s is %s without a demote", n.address, state)
		}
	}
}

// demote is promise 6: a site's own writes stay until --force, and are kept after it.
func (w *world) demote(n *node) {
	if role := w.role(n); role == store.Primary {
		w.violated(6, "%s has met a newer primary, and is not fenced", n.address)
	}
	var held content
	var at timeline.Position
	w.insist(n, "restoring", func(*site.Site) (err error) {
		held, at, err = n.restore("")
		return err
	})
	if n.own != nil {
		w.requireOwnWrites(n, held)
		n.own = nil
		if _, err := n.site.Demote(context.Background(), group, false); err == nil {
			if w.primary.own.find(held) < 0 {
				w.violated(6, "%s was demoted without --force, and has writes of its own", n.address)
			}
			return
		}
	}
	if w.IntN(2) == 0 {
		w.setTrapOn(n)
	}
	w.insist(n, "demoting by force", func(s *site.Site) error {
		if _, kept, err := n.restore(point.Diverged); err == nil && kept.SamePoint(at) && n.status().Role == store.Mirror {
			return nil // the last try went through
		}
		_, err := s.Demote(context.Background(), group, true)
		return err
	})
	n.diverged, n.divergedAt = held, at
}
