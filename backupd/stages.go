package backupd

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/units"
	"rmirror/internal/wire"
)

// Stages holds the newest batches of a site's groups in memory, as they arrived, for a
// primary that loses power and for a mirror that is promoted. It is safe for concurrent use.
//
//	a batch that is                        is kept
//	not synced by its primary              always; if there is no room, its link is refused
//	synced there, and not by each mirror   while there is room
//	on every disk                          no longer
type Stages struct {
	limit     int64
	maxGroups int

	mu     sync.Mutex
	used   int64
	groups map[store.Identity]*stage
}

// stage is one group's batches. Their points are consecutive.
type stage struct {
	// link is the last that began, and linked says that it has not ended.
	link   *Link
	linked bool
	// reach is the newest position that the site holds, or if it has no volumes, knows of.
	reach   timeline.Position
	synced  timeline.Point
	batches []heldBatch
	bytes   int64
}

type heldBatch struct {
	point   timeline.Point
	encoded []byte
}

func (b heldBatch) size() int64 {
	const overhead = 64
	return int64(cap(b.encoded)) + overhead
}

// NewStages returns stages that take up to limit bytes, for up to maxGroups groups.
func NewStages(limit int64, maxGroups int) *Stages {
	return &Stages{limit: limit, maxGroups: maxGroups, groups: map[store.Identity]*stage{}}
}

// begin makes a link the one that fills its group's stage, for a site at a position.
// Batches that the primary lacks go: it has had its chance to collect them.
func (s *Stages) begin(link *Link, at timeline.Position) error {
	hello := link.Hello
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.groups[hello.Group]
	switch {
	case g == nil && len(s.groups) >= s.maxGroups:
		return fmt.Errorf("a site holds at most %d groups", s.maxGroups)
	case g == nil:
		g = new(stage)
		s.groups[hello.Group] = g
	case hello.Term() < g.link.Hello.Term():
		return superseded(g.link.Hello.Term(), g.reach)
	case g.linked && isAlias(hello, g.link.Hello):
		return errAlias(g.link.Hello)
	}
	common := timeline.Common(g.reach, hello.Position)
	s.drop(g, func(point timeline.Point) bool { return point > common })
	g.link, g.linked, g.reach, g.synced = link, true, at, hello.Position.Point
	return nil
}

// update changes a link's stage, unless another link has taken it over.
func (s *Stages) update(link *Link, change func(*stage) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if g := s.groups[link.Hello.Group]; g != nil && g.link == link {
		return change(g)
	}
	return errDisplaced
}

func (s *Stages) end(link *Link) {
	_ = s.update(link, func(g *stage) error { // or there is nothing to end
		g.linked = false
		return nil
	})
}

// hold adds the batch that leads to a position.
func (s *Stages) hold(link *Link, after timeline.Position, encoded []byte) error {
	b := heldBatch{after.Point, bytes.Clone(encoded)}
	return s.update(link, func(g *stage) error {
		if last := len(g.batches) - 1; last >= 0 && b.point <= g.batches[last].point {
			return nil // a new link begins a little way back
		} else if last >= 0 && b.point > g.batches[last].point+1 {
			s.drop(g, func(timeline.Point) bool { return true })
		}
		if s.makeRoom(b.size()) {
			g.batches, g.bytes, s.used = append(g.batches, b), g.bytes+b.size(), s.used+b.size()
		} else if b.point > g.synced {
			return fmt.Errorf("its %s of memory are full of writes that their primaries have not synced; "+
				"raise --memory-size there, or run vgremove there for a group whose primary is gone for good", units.Size(s.limit))
		}
		if after.Point > g.reach.Point || b.point > g.synced {
			g.reach = after
		}
		return nil
	})
}

// makeRoom drops the oldest batches that their primaries have synced.
func (s *Stages) makeRoom(size int64) bool {
	if s.used+size <= s.limit {
		return true
	}
	for _, g := range slices.SortedFunc(maps.Values(s.groups), func(a, b *stage) int { return cmp.Compare(b.bytes, a.bytes) }) {
		for s.used+size > s.limit && len(g.batches) > 0 && g.batches[0].point <= g.synced {
			s.dropOldest(g)
		}
	}
	return s.used+size <= s.limit
}

func (s *Stages) dropOldest(g *stage) {
	size := g.batches[0].size()
	g.batches[0] = heldBatch{}
	g.batches, g.bytes, s.used = g.batches[1:], g.bytes-size, s.used-size
}

func (s *Stages) drop(g *stage, unwanted func(timeline.Point) bool) {
	g.batches = slices.DeleteFunc(g.batches, func(b heldBatch) bool {
		if unwanted(b.point) {
			g.bytes, s.used = g.bytes-b.size(), s.used-b.size()
			return true
		}
		return false
	})
}

func (s *Stages) settle(link *Link, body []byte) error {
	stable, err := wire.Parse[wire.Stable](body)
	if err != nil {
		return err
	}
	return s.update(link, func(g *stage) error {
		g.synced = max(g.synced, stable.Synced)
		for len(g.batches) > 0 && g.batches[0].point <= min(stable.Everywhere, g.synced) {
			s.dropOldest(g)
		}
		return nil
	})
}

// Forget drops the stages of the groups of a name, and reports whether there were any.
func (s *Stages) Forget(name string) (found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for identity, g := range s.groups {
		if identity.Name == name {
			s.used, found = s.used-g.bytes, true
			delete(s.groups, identity)
		}
	}
	return found
}

// Testify answers a hello that collects. own is what the site's disk says, if it has the group.
func (s *Stages) Testify(link Link, own wire.Welcome) error {
	var batches []heldBatch
	s.mu.Lock()
	if g := s.groups[link.Hello.Group]; g != nil {
		hello := g.link.Hello
		batches, own.Run, own.Synced = slices.Clone(g.batches), hello.Run, g.synced
		own.Term, own.Ack = max(own.Term, hello.Term()), cmp.Or(own.Ack, hello.Settings.Ack)
		if g.reach.Newer(own.Position) {
			own.Position = g.reach
		}
	}
	s.mu.Unlock()
	err := link.Welcome(own)
	for _, b := range batches {
		if err == nil && b.point > link.Hello.Position.Point {
			err = link.conn.Send(wire.KindBatch, b.encoded)
		}
	}
	if err != nil {
		return err
	}
	return link.conn.Send(wire.KindEnd, nil)
}

// HeldBytes returns the memory that a group's stage takes.
func (s *Stages) HeldBytes(group store.Identity) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if g := s.groups[group]; g != nil {
		return g.bytes
	}
	return 0
}

// Report describes the groups of a memory-only site.
func (s *Stages) Report() []report.Group {
	s.mu.Lock()
	defer s.mu.Unlock()
	groups := []report.Group{}
	for identity, g := range s.groups {
		r := report.Group{
			Name: identity.Name, Role: store.Mirror, MemoryOnly: true, HeldBytes: g.bytes, Point: g.reach.Point, PointTime: g.reach.Stamp.Time(),
			Settings: g.link.Hello.Settings, Volumes: []report.Volume{}, Mirrors: []report.Mirror{},
		}
		if g.linked {
			r.Primary = g.link.From.String()
		}
		groups = append(groups, r)
	}
	slices.SortFunc(groups, func(a, b report.Group) int { return cmp.Compare(a.Name, b.Name) })
	return groups
}
