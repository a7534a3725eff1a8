package site

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"rmirror/backupd"
	"rmirror/internal/block"
	"rmirror/internal/bucket"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// A group that is in the bucket, and not in the site's folder, can be read through a view,
// which leaves it to its owner. Whatever would write to it claims it first.

func (f folders) views() string { return filepath.Join(f.dir, "views") }

// readStored opens a group that only the bucket has. missing is the error if it has none.
func (s *Site) readStored(ctx context.Context, name string, missing error) (reading, error) {
	if s.bucket == nil || block.CheckName(name) != nil {
		return reading{}, missing
	}
	endLease, err := s.bucket.Lease(ctx, name)
	if err != nil {
		return reading{}, err
	}
	var view reading
	found, err := s.bucket.Find(ctx, name)
	if err == nil && !found.Exists() {
		err = errNoGroup(name)
	}
	if err == nil {
		view, err = s.view(found, name)
	}
	if err != nil {
		endLease()
		return reading{}, err
	}
	return reading{view.Store, func() { view.release(); endLease() }}, nil
}

func (s *Site) view(found bucket.Found, name string) (r reading, err error) {
	fsys := s.folders.fs
	view := folders{fsys, filepath.Join(s.folders.views(), fmt.Sprintf("%016x", uint64(timeline.NewID())))}
	remove := func() { _ = errors.Join(fsys.Remove(view.entry(name)), fsys.Remove(view.dir)) } // the next start tries again
	for _, dir := range []string{s.folders.views(), view.dir, view.root(), view.entry(name)} {
		if err == nil {
			err = fsys.Mkdir(dir)
		}
	}
	if err == nil {
		err = found.View(view.entry(name), s.stores.Limits)
	}
	if err != nil {
		remove()
		return r, err
	}
	return inspect(s.stores, view, name, remove)
}

// claim is a reason to give the site a group.
type claim struct {
	// allows, unless nil, judges a group that exists, before it is taken from its owner.
	// The group is a mirror, whatever its owner's configuration says.
	allows func(g *group) error
	// create, unless nil, fills the folder of one that does not.
	create func(dir string, limits store.Limits) error
}

// claim makes sure that the site has a group if the bucket does.
func (s *Site) claim(ctx context.Context, name string, c claim) (err error) {
	const attempts = 8 // an owner that is alive may publish between a look and a claim
	if s.bucket == nil || block.CheckName(name) != nil {
		return nil
	}
	for range attempts {
		if err = s.tryClaim(ctx, name, c); !errors.Is(err, objectstore.ErrChanged) {
			return err
		}
	}
	return fmt.Errorf("another daemon keeps writing %s in the object store; stop it first: %w", name, err)
}

func (s *Site) tryClaim(ctx context.Context, name string, c claim) error {
	if _, absent := s.find(name); absent == nil {
		return nil
	}
	found, err := s.bucket.Find(ctx, name)
	if err != nil || !found.Exists() && c.create == nil {
		return err
	}
	if found.Exists() && c.allows != nil {
		view, err := s.view(found, name)
		if err != nil {
			return err
		}
		err = c.allows(&group{Store: view.Store})
		if view.release(); err != nil {
			return err
		}
	}
	_, created, err := s.add(name, "", func(dir string) error {
		return found.Claim(ctx, dir, s.stores.Limits, func(limits store.Limits) error { return c.create(dir, limits) })
	})
	if created && found.Exists() {
		s.log.Info("took the group over in the object store", "group", name, "from", found.Owner())
	}
	return err
}

// claimFor puts the group of a primary that has connected into the bucket, or takes it
// over there if this site would accept that primary.
func (s *Site) claimFor(hello wire.Hello, config store.Config) error {
	if _, absent := s.find(hello.Group.Name); absent != nil && s.bucket != nil {
		if place, _ := s.bucket.Place(hello.Group.Name); place == hello.Stored {
			return errSameStore
		}
	}
	return s.claim(s.ctx, hello.Group.Name, claim{
		allows: func(g *group) error {
			if g.Identity() != hello.Group {
				return fmt.Errorf("its object store has an unrelated group named %s; use another name, or run vgremove --force there", hello.Group.Name)
			}
			return backupd.Judge(hello, g.Store)
		},
		create: func(dir string, limits store.Limits) error {
			return store.Create(s.folders.fs, dir, hello.Group, config, limits)
		},
	})
}

// placeOf returns where the site keeps a group in an object store, or "".
func (s *Site) placeOf(name string) string {
	if s.bucket != nil {
		if place, here := s.bucket.Place(name); here {
			return place
		}
	}
	return ""
}

var errSameStore = errors.New("it would take the group from the site that feeds it, as both have the same --store; give it another prefix")

// takingCommand is command for one that takes a group over in the bucket, if allows agrees.
func (s *Site) takingCommand(ctx context.Context, name string, allows func(*group) error, run func(*member, *group) error) error {
	if err := s.claim(ctx, name, claim{allows: allows}); err != nil {
		return err
	}
	return s.command(ctx, name, run)
}

// forced allows a claim for demote, which has nothing else to do to a mirror.
func forced(force bool) func(*group) error {
	return func(g *group) error {
		if !force {
			return fmt.Errorf("%s is in the object store, and this site is not its primary", g.Identity().Name)
		}
		return nil
	}
}

// claimToRemove lets vgremove --force reach a group that only the bucket has.
func (s *Site) claimToRemove(ctx context.Context, name string, force bool) error {
	if force {
		return s.claim(ctx, name, claim{})
	}
	if _, absent := s.find(name); absent != nil && s.bucket != nil && s.bucket.OwnerOf(name) != "" {
		return fmt.Errorf("%s is kept by the daemon %.200q; run vgremove there, or vgremove --force here if that one is lost", name, s.bucket.OwnerOf(name))
	}
	return nil
}

// removeFolder deletes a group that is closed, and first its objects. With force, it
// leaves those that it cannot delete.
func (s *Site) removeFolder(ctx context.Context, name string, force bool) error {
	s.guests.removeOf(name)
	dir := s.folders.entry(name)
	stored, err := bucket.Holds(s.folders.fs, dir)
	if stored && s.bucket == nil {
		err = errNeedsStore
	} else if stored {
		err = s.bucket.Erase(ctx, name, dir)
	}
	if err != nil && !force {
		return fmt.Errorf("%w; mend that, or leave the group in the object store with vgremove --force", err)
	}
	err = s.folders.remove(name)
	if _, missing := s.folders.fs.List(dir); s.bucket != nil && disk.IsMissing(missing) {
		s.bucket.Forget(name)
	}
	return err
}
