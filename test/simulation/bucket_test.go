package simulation

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"rmirror/internal/bucket"
	undo "rmirror/internal/history"
	"rmirror/internal/report"
	"rmirror/internal/s3mock"
	"rmirror/internal/sim"
	"rmirror/internal/store"
)

var onlyStored = flag.Bool("stored", false, "skip the seeds whose mirror has no object store")

// storePromise stands in a verdict for the promise of an object store: at every instant
// the bucket alone has a point, no older than the last that wait --stored returned for.
const storePromise = 9

var wholeHistory = undo.Limits{Window: 1000 * time.Hour, Bytes: 1 << 30}

func isStored(seed uint64) bool { return seed%5 == 0 }

// storedWorld is a run with one mirror, which keeps the group in an object store.
type storedWorld struct {
	*world
	mirror  *node
	memory  *s3mock.Memory
	objects *sim.Objects

	mu sync.Mutex
	// stored is what the bucket is known to hold, and moments are copies of it that wait to be checked.
	stored  storedState
	moments []moment
}

type storedState struct {
	// place is in the primary's history, and -1 while the bucket may have no point.
	place int
	// mark, unless "", names the state marked.
	mark   string
	marked fingerprint
}

type moment struct {
	*s3mock.Memory
	storedState
}

func (w *world) runStored() {
	s := &storedWorld{world: w, mirror: w.nodes[1], memory: new(s3mock.Memory), stored: storedState{place: -1}}
	w.nodes, w.caches, w.synchronous = w.nodes[:2], nil, false
	s.objects = sim.NewObjects(s.memory, w.seed, oneOf(w, 300*time.Microsecond, 10*time.Millisecond), 3*storePatience)
	s.objects.Watch(s.noteChange)
	s.mirror.store = &nodeStore{objects: s.objects, config: w.randomStoreConfig()}
	s.mirror.limits.Store.History = oneOf(w, undo.Limits{}, wholeHistory, undo.Limits{Window: time.Hour, Bytes: 256 << 10})
	steps := []step{
		{"write", 60, w.write}, {"flush", 4, w.flush}, {"pause", 25, w.pause}, {"read", 1, w.checkReads}, {"volumes", 4, w.changeVolumes},
		{"settings", 1, w.changeSettings}, {"wait", 4, w.wait}, {"restore", 8, s.checkRestore}, {"slow restore", 2, w.checkSlowRestore},
		{"verify", 1, w.verifyInBackground}, {"crash", 3, w.crash}, {"trap", 5, func() { w.setTrapOn(s.mirror) }}, {"restart", 10, w.restart},
		{"full", 1, w.fillDisk}, {"link", 2, w.spoilLink}, {"heal", 5, w.healOne},
		{"store trap", 5, s.setTrap}, {"log fault", 4, s.logFault}, {"collect", 3, s.collectInBackground},
	}
	if w.IntN(4) == 0 { // A primary's writers wait for its store, so the two kinds of step are kept apart.
		w.play(append(steps, step{"switchover", 2, w.switchover}, step{"failover", 2, w.failover}, step{"outage", 2, w.outage}), s.checkCache, w.end)
		return
	}
	w.play(append(steps, []step{
		{"weather", 6, s.changeWeather}, {"fair weather", 4, func() { s.mirror.store.setWeather(sim.Weather{}) }}, {"fall behind", 2, s.fallBehind},
		{"wait stored", 6, func() { _ = s.waitStored(oneOf(w, time.Second, 20*time.Second)) }}, {"bucket alone", 8, s.checkMoments},
		{"lose the folder", 1, s.loseFolder}, {"rival", 1, s.rival}, {"visitor", 2, s.visitor},
	}...), s.checkCache, s.end)
}

// checkRestore is checkMirror, but lets a store that fails keep the group from opening in time.
func (s *storedWorld) checkRestore() {
	n := s.mirrors()[0]
	s.noteAcks()
	restored, at, err := n.restore("")
	if n == s.mirror && n.store.failing.Load() && errors.Is(err, context.DeadlineExceeded) {
		return
	}
	s.requirePoint(n, restored, at, err)
	s.checkDiverged(n)
}

// fallBehind makes a catch-up likely, during which the bucket needs the held point.
func (s *storedWorld) fallBehind() {
	s.mirror.crash(false)
	for range 20 {
		s.write()
		time.Sleep(23 * time.Millisecond)
	}
	s.repair(s.mirror)
}

func (s *storedWorld) noteChange(name string) {
	s.mu.Lock()
	const kept = 3 // each new one takes the place of one that chance chooses
	now := moment{s.memory.Clone(), s.stored}
	if i := int(time.Now().UnixNano() % (4 * kept)); len(s.moments) < kept {
		s.moments = append(s.moments, now)
	} else if i < kept {
		s.moments[i] = now
	}
	s.mu.Unlock()
	if trap := s.mirror.store.trap.Load(); trap != nil {
		(*trap)(name)
	}
}

func (s *storedWorld) changeWeather() {
	all := []sim.Mishap{sim.Refused, sim.Stalled, sim.Unanswered, sim.Late}
	weather := sim.Weather{Share: oneOf(s.world, 0.05, 0.3, 1), Prefix: oneOf(s.world, "", "", "groups/", "data/"), Mishaps: all}
	if s.IntN(2) == 0 {
		weather.Mishaps = []sim.Mishap{oneOf(s.world, all...)}
	}
	s.logf("the store's weather is %+v", weather)
	s.mirror.store.setWeather(weather)
}

// setTrap has the mirror die between a change to the bucket and its reply, or soon after.
func (s *storedWorld) setTrap() {
	prefix, skip, losePower, n := oneOf(s.world, "groups/", "groups/", "data/"), s.IntN(4), s.IntN(2) == 0, s.mirror
	later := oneOf(s.world, nil, s.powerCut(n), &sim.Trap{On: sim.Sync | sim.SyncDir | sim.Name, Path: "pending", Skip: s.IntN(4), Spring: func() error {
		n.crash(losePower)
		return nil
	}})
	var seen atomic.Int64
	n.store.trap.Store(new(func(name string) {
		if !strings.HasPrefix(name, prefix) || seen.Add(1) != int64(skip)+1 {
			return
		}
		if later == nil {
			n.crash(losePower)
		} else {
			n.disk.SetTrap(later)
		}
	}))
}

func (s *storedWorld) logFault() {
	s.doubleFaultOn(s.mirror, oneOf(s.world, sim.Sync, sim.SyncDir), oneOf(s.world, "pending", "pending/0"))
}

// newMark returns "" if it fails.
func (s *storedWorld) newMark() string {
	s.names++
	if name := fmt.Sprint("m", s.names); s.settle(s.primary) {
		if _, err := s.primary.site.Mark(context.Background(), group, name); err == nil {
			return name
		}
	}
	return ""
}

func (s *storedWorld) waitStored(limit time.Duration) error {
	var mark string
	if s.mirror.limits.Store.History == wholeHistory && s.IntN(3) == 0 && s.waitFor(limit) == nil {
		mark = s.newMark()
	}
	if err := s.waitFor(limit); err != nil || !s.mirror.up() {
		return errors.Join(err, sim.ErrKilled)
	}
	ctx, cancel := within(limit)
	defer cancel()
	_, err := s.mirror.site.WaitStored(ctx, group)
	if s.logf("waited for the bucket to have state %d: %v", s.mirror.atLeast, err); err != nil {
		return err
	}
	// A mirror that was caught up has not seen the mark.
	marked, _, unmarked := s.mirror.restore(mark)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stored.place = s.mirror.atLeast; mark != "" && unmarked == nil {
		s.stored.mark, s.stored.marked = mark, marked.fingerprint()
	}
	s.moments = append(s.moments[:0], moment{s.memory.Clone(), s.stored})
	return nil
}

func (s *storedWorld) collectInBackground() {
	if !s.mirror.up() {
		return
	}
	mirror := s.mirror.site
	s.background.Go(func() {
		ctx, cancel := within(20 * time.Second)
		defer cancel()
		_, _ = mirror.CollectGarbage(ctx, group)
	})
	s.background.Go(func() {
		ctx, cancel := within(20 * time.Second)
		defer cancel()
		result, err := mirror.Scrub(ctx, group, func(report.Progress) {})
		if err == nil && result.Damaged > 0 {
			s.violated(storePromise, "a scrub raises a false alarm: %v", result.Problems)
		}
	})
}

// newcomer starts a site with an empty disk on a store.
func (s *storedWorld) newcomer(objects *sim.Objects) *node {
	s.names++
	n := &node{
		world: s.world, address: fmt.Sprintf("new-%d:7799", s.names), disk: sim.NewDisk(s.seed, time.Microsecond), limits: s.mirror.limits, threads: 1,
		store: &nodeStore{objects: objects, config: s.mirror.store.config},
	}
	if n.start(); !n.up() {
		s.violated(storePromise, "a new site does not start on the bucket")
	}
	return n
}

func (s *storedWorld) checkMoments() {
	s.mu.Lock()
	moments := s.moments
	s.moments = nil
	s.mu.Unlock()
	for _, m := range moments {
		s.checkAlone(m)
	}
}

// checkAlone is the store's promise, for one instant.
func (s *storedWorld) checkAlone(m moment) {
	n := s.newcomer(sim.NewObjects(m.Memory, s.seed, time.Microsecond, 0))
	defer n.stop()
	restored, at, err := n.restore("")
	if err != nil && m.place < 0 && (errors.Is(err, store.ErrNoPoint) || strings.Contains(err.Error(), "there is no group")) {
		return
	}
	switch place := s.primary.own.find(restored); {
	case err != nil:
		s.violated(storePromise, "the bucket alone has no point: %v", err)
	case place < 0:
		s.violated(storePromise, "point %d in the bucket is no state that the group has passed through", at.Point)
	case place < m.place:
		s.violated(storePromise, "the bucket is back at state %d, after wait --stored returned for %d", place, m.place)
	}
	if m.mark != "" {
		if marked, _, err := n.restore(m.mark); err != nil || marked.fingerprint() != m.marked {
			s.violated(storePromise, "the bucket alone does not restore the mark %s: %v", m.mark, err)
		}
	}
	if result, err := n.site.Scrub(context.Background(), group, func(report.Progress) {}); err != nil || result.Damaged > 0 {
		s.violated(storePromise, "a scrub of the bucket finds %v: %v", result.Problems, err)
	}
}

// loseFolder gives the mirror an empty disk. It may go back, but only to what was stored.
func (s *storedWorld) loseFolder() {
	s.healAll()
	n := s.mirror
	n.crash(false)
	n.reap()
	s.objects.Drain() // or a late manifest would rightly count as a rival's
	n.disk, n.acked, n.atLeast = sim.NewDisk(s.Uint64(), time.Millisecond), 0, max(0, s.stored.place)
	n.store.outbid.Store(false)
	n.start()
	// Until then the primary still reports the point that the old folder acknowledged.
	s.eventually("taking the group over", func() error {
		s.healAll()
		if g := n.status(); g.Primary == "" || s.newMark() == "" {
			return fmt.Errorf("no primary is connected: %+v", g)
		}
		return nil
	})
	s.converge()
}

// rival lets a second daemon take the group from the mirror, which goes on working.
func (s *storedWorld) rival() {
	s.healAll()
	if s.throttled || s.waitStored(time.Minute) != nil { // a throttled writer would wait for the mirror that has lost
		return
	}
	s.mirror.store.outbid.Store(true)
	n, ctx := s.newcomer(s.objects), context.Background()
	s.write()
	if _, err := n.site.Demote(ctx, group, true); err == nil {
		for range 4 {
			s.collectInBackground()
			s.write()
			if _, err := n.site.CollectGarbage(ctx, group); err != nil && !errors.Is(err, bucket.ErrLeased) {
				s.violated(storePromise, "the daemon that took the group over has lost it: %v", err)
			}
		}
		if s.IntN(2) == 0 {
			s.mirror.crash(false)
			s.repair(s.mirror)
		}
		s.eventually("learning of the rival", func() error {
			s.healAll()
			s.write()
			_ = s.waitFor(time.Second)
			s.newMark()
			ctx, cancel := within(time.Minute)
			defer cancel()
			if _, err := s.mirror.site.WaitStored(ctx, group); !errors.Is(err, bucket.ErrLost) {
				return fmt.Errorf("wait --stored gives: %w", err)
			}
			return nil
		})
	}
	n.stop()
	s.checkAlone(moment{s.memory.Clone(), s.stored})
	s.loseFolder()
}

// visitor restores on a second daemon, slowly, while the mirror goes on and collects its garbage.
func (s *storedWorld) visitor() {
	s.healAll()
	if s.waitStored(time.Minute) != nil {
		return
	}
	n := s.newcomer(s.objects)
	defer n.stop()
	c, err := n.site.OpenCopy(context.Background(), group, "")
	if err != nil {
		s.violated(storePromise, "a second daemon finds no point: %v", err)
	}
	defer c.Close()
	for range 3 {
		s.write()
		_ = s.waitStored(time.Minute)
		s.collectInBackground()
		time.Sleep(oneOf(s.world, time.Second, 3*storePatience))
	}
	if restored, err := readCopy(c); err != nil || s.primary.own.find(restored) < 0 {
		s.violated(storePromise, "a slow restore on a second daemon gives no state of the group: %v", err)
	}
}

// checkCache is promise 4 for a stored group. Each writer may overshoot by one record.
func (s *storedWorld) checkCache() {
	const slack = 96 << 10 // also for the ledger, and for partly filled pages
	n := s.mirror
	limit := n.store.config.Limits.CacheBytes
	if used := n.disk.Bytes(groupDir+"/pending") + n.disk.Bytes(siteDir+"/store-cache"); used > limit+limit/8+slack {
		s.violated(4, "the cache of %s takes %d bytes of %d", n.address, used, limit)
	}
}

// end also checks that nothing but the group's data stays in the bucket.
func (s *storedWorld) end() {
	s.healAll()
	s.objects.Drain()
	s.converge()
	s.newMark() // so that a manifest follows every attempt that has failed
	s.eventually("storing the last state", func() error { return s.waitStored(time.Minute) })
	s.checkMoments()
	s.background.Wait()
	s.eventually("collecting all garbage", func() error {
		usage, err := s.mirror.site.CollectGarbage(context.Background(), group)
		if err == nil && len(s.memory.Objects("data/")) != usage.Objects {
			err = fmt.Errorf("the bucket has %d objects, and the group needs %d", len(s.memory.Objects("data/")), usage.Objects)
		}
		return err
	})
	s.checkMoments()
	s.world.end()
}
