package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"rmirror/internal/point"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/internal/site"
	"rmirror/volume"
)

func (w *world) addCaches() {
	w.abandoned = map[fingerprint]bool{}
	if w.synchronous = w.IntN(2) == 0; !w.synchronous {
		return
	}
	for i := range w.IntN(3) {
		w.caches = append(w.caches, &node{
			world: w, address: fmt.Sprintf("cache-%c:7799", 'a'+i), threads: 1, memoryOnly: true,
			disk: sim.NewDisk(w.Uint64(), time.Millisecond), limits: w.nodes[i].limits,
		})
	}
}

func (w *world) chooseAck(s *settings.Settings) {
	if !w.synchronous {
		return
	}
	s.Ack = oneOf(w, settings.AckLocal, settings.AckDisk, settings.AckDisk, settings.AckMemory, settings.AckMemory, settings.AckMemory)
	s.WhenAlone = oneOf(w, settings.Continue, settings.Continue, settings.Block)
	s.Quorum = oneOf(w, settings.All, settings.Any, 2)
	if s.CheckPeers(len(w.nodes)-1+len(w.caches), len(w.caches)) != nil {
		s.Quorum = settings.Any
	}
}

func (w *world) disturbCache() {
	if len(w.caches) == 0 {
		return
	}
	switch n := oneOf(w, w.caches...); w.IntN(4) {
	case 0:
		n.crash(w.IntN(2) == 0)
	case 1:
		w.network.Stall(n.address, true)
	default:
		w.network.Stall(n.address, false)
		w.repair(n)
	}
}

// abandon notes that the mirrors may hold states of a history that the group has left.
func (w *world) abandon(h *history) {
	for _, state := range h.states {
		w.abandoned[state] = true
	}
	for _, n := range w.nodes {
		n.strayed = true
	}
}

// answerStatus does what a site's status asks of its administrator.
func (w *world) answerStatus(n *node) {
	if n.memoryOnly || !w.synchronous {
		return
	}
	status := n.status()
	if strings.Contains(status.Problem, volume.ErrStageMissing.Error()) && w.IntN(4) == 0 && n.up() {
		if h := n.own; h != nil && h.lostPower {
			h.answered, h.flushed = h.synced, h.synced
		}
		w.logf("%s accepts the loss: %v", n.address, n.site.ChangeGroup(context.Background(), group, site.Change{AcceptLoss: true}))
	}
}

// dropDiverged makes room for more diverged points.
func (w *world) dropDiverged() {
	for _, n := range w.nodes {
		if len(n.status().Diverged) > 2 {
			n.diverged = nil
			w.insist(n, "dropping diverged points", func(s *site.Site) error {
				return s.ChangeGroup(context.Background(), group, site.Change{DropDiverged: true})
			})
		}
	}
}

// inStep ends all faults, and returns the primary's status once every peer is in step.
func (w *world) inStep() (status report.Group) {
	w.dropDiverged()
	w.converge()
	w.eventually("getting every peer in step", func() error {
		status = w.primary.status()
		if slices.ContainsFunc(status.Mirrors, func(m report.Mirror) bool { return !m.InStep }) {
			return fmt.Errorf("%+v", status.Mirrors)
		}
		return nil
	})
	time.Sleep(15 * time.Second) // for dead links to be noticed, and the witnesses saved
	return w.primary.status()
}

// flushSome writes and flushes, and returns the last state that a quorum has answered for.
func (w *world) flushSome() (replicated int) {
	for range 1 + w.IntN(oneOf(w, 5, 5, 30)) {
		w.write()
		if _, v := w.pickVolume(w.primary); v != nil && w.flushAndNote(w.primary, v) {
			replicated = w.primary.own.flushed
		}
	}
	if w.IntN(2) == 0 {
		w.write()
		time.Sleep(time.Duration(w.Int64N(int64(30 * time.Millisecond))))
	}
	return replicated
}

// direct returns the sites that the primary feeds itself, in any order.
func (w *world) direct() []*node {
	peers := slices.DeleteFunc(slices.Concat(w.mirrors(), w.caches), func(n *node) bool { return n.relay != nil })
	w.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	return peers
}

// losePrimaryPower cuts the power of the primary, and of as many peers as its quorum
// allows. It must serve every flushed write again, with no command.
func (w *world) losePrimaryPower() {
	if !w.synchronous || w.throttled {
		return
	}
	status := w.inStep()
	if status.Quorum == nil || status.Quorum.State != report.Met {
		return
	}
	w.flushSome()
	victims := w.direct()
	if status.Settings.Ack == settings.AckMemory {
		victims = victims[:w.IntN(status.Quorum.Required)]
	}
	if after := w.primary.status(); slices.ContainsFunc(after.Mirrors, func(m report.Mirror) bool { return !m.InStep }) {
		victims = nil // one has run out of memory, and is no witness
	}
	for _, n := range append(victims, w.primary) {
		n.crash(true)
	}
	w.primary.reap()
	w.primary.start()
	w.eventually("recovering the last stage", func() error {
		if w.settle(w.primary) {
			return nil
		}
		problem := w.primary.status().Problem
		if w.shortOfMemory() && lacksOnlyTheLast(problem) { // a witness has journaled a batch, and found no room for it
			w.answerStatus(w.primary)
		}
		return errors.New(problem)
	})
}

func lacksOnlyTheLast(problem string) bool {
	var point int
	_, rest, _ := strings.Cut(problem, "after point ")
	_, err := fmt.Sscan(rest, &point)
	return err == nil && strings.Contains(problem, fmt.Sprintf("has point %d, but no longer in memory", point+1))
}

// loseWitnesses empties every peer's memory right after a flush, and cuts the primary's
// power before it has synced. It must not then serve less than was flushed, unasked.
func (w *world) loseWitnesses() {
	if !w.synchronous || w.throttled {
		return
	}
	if w.inStep().Settings.Ack != settings.AckMemory {
		return
	}
	w.flushSome()
	n, peers := w.primary, w.direct()
	slowSync := &sim.Trap{On: sim.Sync, Path: "journal", Spring: func() error {
		time.Sleep(time.Second)
		return nil
	}}
	afterSave := &sim.Trap{On: sim.SyncDir, Spring: func() error {
		n.disk.SetTrap(slowSync)
		return nil
	}}
	n.disk.SetTrap(oneOf(w, slowSync, afterSave))
	for _, peer := range peers {
		peer.crash(false) // which the primary notices at once
		peer.crash(true)
		peer.reap()
		peer.start()
	}
	linked := func(peer *node) bool { return peer.status().Primary != "" }
	for i := 0; i < 2000 && !slices.ContainsFunc(peers, linked); i++ {
		time.Sleep(200 * time.Microsecond)
	}
	n.crash(true)
	n.reap()
	n.disk.SetTrap(nil)
	n.start()
	w.settle(n)
}

// losePrimarySite loses the primary right after a flush. A promotion that does not ask
// for --accept-loss must have all that a quorum has answered for.
func (w *world) losePrimarySite() {
	if !w.synchronous || w.throttled || w.relayed() {
		return
	}
	status, heir := w.inStep(), oneOf(w, w.mirrors()...)
	if status.Quorum == nil {
		return
	}
	laggard := oneOf(w, append(w.direct(), nil)...)
	if laggard != nil {
		w.network.Stall(laggard.address, true)
	}
	replicated := w.flushSome()
	behind := slices.ContainsFunc(w.primary.status().Mirrors, func(m report.Mirror) bool { return m.Address == heir.address && !m.InStep })
	w.primary.crash(true)
	if laggard != nil {
		w.network.Stall(laggard.address, false)
	}
	for _, n := range w.direct() {
		if status.Settings.Quorum == settings.All && n != heir && w.IntN(2) == 0 {
			n.crash(true)
		}
	}
	promoted, err := heir.site.Promote(context.Background(), group, site.Promotion{Force: true})
	if w.logf("promoting %s, which must have state %d: %+v, %v", heir.address, replicated, promoted, err); err != nil {
		if !strings.Contains(err.Error(), "--accept-loss") || laggard != heir && !behind && !w.shortOfMemory() {
			w.violated(2, "%s was in step, and cannot be promoted: %v", heir.address, err)
		}
		w.promote(heir)
		replicated = 0
	}
	w.goOnFrom(heir, max(replicated, heir.atLeast))
}

func (w *world) shortOfMemory() bool {
	return slices.ContainsFunc(w.direct(), func(n *node) bool { return n.limits.StageMemory < 1<<20 })
}

// pointsOfOthers restores what the mirrors hold that are not promoted.
func (w *world) pointsOfOthers(heir *node) map[*node]content {
	points := map[*node]content{}
	for _, n := range w.mirrors() {
		if n != heir {
			points[n], _, _ = n.restore("")
		}
	}
	return points
}

// requireKept is promise 6 for a mirror that was ahead of the one that was promoted.
func (w *world) requireKept(points map[*node]content) {
	for _, n := range w.mirrors() {
		if points[n] == nil || w.primary.own.find(points[n]) >= 0 {
			continue
		}
		w.insist(n, "restoring what it was ahead by", func(*site.Site) error {
			kept, _, err := n.restore(point.Diverged)
			if err != nil && !excused(err) || err == nil && !w.abandoned[kept.fingerprint()] {
				w.violated(6, "%s was ahead of the new primary, and has not kept that: %v", n.address, err)
			}
			return err
		})
	}
}
