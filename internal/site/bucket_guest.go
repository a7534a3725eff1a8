package site

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"rmirror/internal/report"
	"rmirror/internal/store"
)

// maxGuests bounds a site's guests.
const maxGuests = 256

// guests are the snapshots of groups that only the bucket had when they were opened. They
// read a view, and so leave the group to its owner. The zero value has none.
type guests struct {
	mu   sync.Mutex
	open map[Name]guest
}

// guest is one snapshot. Its view is released with the last that it has.
type guest struct {
	drill *store.Drill
	view  *reading
}

// add takes over a view with its snapshots, unless it fails.
func (gs *guests) add(view *reading) error {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	group, drills := view.Identity().Name, view.Drills()
	if len(gs.open)+len(drills) > maxGuests {
		return fmt.Errorf("a site has at most %d snapshots of groups that it does not keep; remove one with lvremove", maxGuests)
	}
	if gs.open == nil {
		gs.open = map[Name]guest{}
	}
	for _, d := range drills {
		if _, taken := gs.open[Name{group, d.Name}]; taken {
			return errSnapshotExists(d.Name)
		}
	}
	for _, d := range drills {
		gs.open[Name{group, d.Name}] = guest{d, view}
	}
	return nil
}

func errSnapshotExists(name string) error {
	return fmt.Errorf("a snapshot named %s exists already", name)
}

// find returns nil if there is no such snapshot.
func (gs *guests) find(name Name) *store.Drill {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	return gs.open[name].drill
}

// remove deletes the snapshots that a function chooses, and reports whether there were any.
func (gs *guests) remove(chosen func(Name) bool) (found bool) {
	var unused []*reading
	gs.mu.Lock()
	for name, g := range gs.open {
		if !chosen(name) {
			continue
		}
		delete(gs.open, name)
		_ = g.view.RemoveDrill(g.drill) // what stays goes with the view's folder
		if found = true; len(g.view.Drills()) == 0 {
			unused = append(unused, g.view)
		}
	}
	gs.mu.Unlock()
	for _, view := range unused {
		view.release()
	}
	return found
}

func (gs *guests) removeOf(group string) {
	gs.remove(func(name Name) bool { return name.Group == group })
}

func (gs *guests) close() { gs.remove(func(Name) bool { return true }) }

func (gs *guests) describe(group string) (snapshots []report.Volume) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	for name, g := range gs.open {
		if name.Group == group {
			snapshots = append(snapshots, describeDrill(g.drill))
		}
	}
	slices.SortFunc(snapshots, func(a, b report.Volume) int { return strings.Compare(a.Name, b.Name) })
	return snapshots
}

// snapshotCommand runs a command that adds snapshots: on the group if the site has it, and otherwise on a view.
func (s *Site) snapshotCommand(ctx context.Context, name string, wanted []NewSnapshot, add func(*group) error) error {
	for _, w := range wanted {
		if s.guests.find(Name{name, w.Name}) != nil {
			return errSnapshotExists(w.Name)
		}
	}
	_, absent := s.find(name)
	if absent == nil {
		return s.command(ctx, name, func(_ *member, g *group) error { return add(g) })
	}
	view, err := s.readStored(ctx, name, absent)
	if err != nil {
		return err
	}
	if err = add(&group{Store: view.Store}); err == nil {
		err = s.guests.add(&view)
	}
	if err != nil || len(wanted) == 0 {
		view.release()
	}
	return err
}
