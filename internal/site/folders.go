package site

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"rmirror/internal/block"
	"rmirror/internal/bucket"
	"rmirror/internal/disk"
)

// folders manages DIR/groups, which has a folder for each group. One that is being
// made or removed is named .NAME, and is garbage after a crash. The folder of a group
// that was made with --path holds only a pointer to the real one.
type folders struct {
	fs  disk.FS
	dir string
}

// PointerVersion is the version of the file that names a group's real folder.
const PointerVersion = 1

type pointer struct {
	Path string `json:"path"`
}

func (f folders) root() string { return filepath.Join(f.dir, "groups") }

func (f folders) entry(name string) string { return filepath.Join(f.root(), name) }

func (f folders) pointerIn(entry string) *disk.StateFile[pointer] {
	return &disk.StateFile[pointer]{FS: f.fs, Path: filepath.Join(entry, bucket.PointerName), Version: PointerVersion}
}

// locate returns the folder that holds a group.
func (f folders) locate(name string) (string, error) {
	target, err := f.pointerIn(f.entry(name)).Load()
	if disk.IsMissing(err) {
		return f.entry(name), nil
	}
	return target.Path, err
}

// recover clears away garbage, and lists the groups.
func (f folders) recover() (groups []string, err error) {
	if err := disk.MakeDir(f.fs, f.root()); err != nil {
		return nil, err
	}
	// A daemon that was killed may have renamed a folder without syncing.
	if err := f.fs.SyncDir(f.root()); err != nil {
		return nil, err
	}
	_ = f.fs.Remove(f.views()) // harmless if they stay
	names, err := f.fs.List(f.root())
	for _, name := range names {
		if group, garbage := strings.CutPrefix(name, "."); block.CheckName(group) != nil {
			continue
		} else if garbage {
			_ = f.discard(group) // tried again before the name is used
		} else {
			groups = append(groups, name)
		}
	}
	return groups, err
}

// create makes a group's folder, under parent unless that is "". It appears only
// once fill has filled it.
func (f folders) create(name, parent string, fill func(dir string) error) error {
	if err := f.discard(name); err != nil {
		return err
	}
	err := f.build(name, parent, fill)
	if err == nil {
		err = f.fs.Rename(f.entry("."+name), f.entry(name))
	}
	if err == nil {
		if err = f.fs.SyncDir(f.root()); err != nil {
			return errors.Join(err, f.remove(name))
		}
		return nil
	}
	_ = f.discard(name)
	return err
}

func (f folders) build(name, parent string, fill func(dir string) error) error {
	dir := f.entry("." + name)
	if err := f.fs.Mkdir(dir); err != nil {
		return err
	}
	if parent == "" {
		return fill(dir)
	}
	target := filepath.Join(parent, name)
	if _, err := f.fs.List(parent); err != nil {
		return fmt.Errorf("--path must name a folder: %w", err)
	}
	if _, err := f.fs.List(target); !disk.IsMissing(err) {
		return fmt.Errorf("%s exists already; choose another --path or name", target)
	}
	if err := f.pointerIn(dir).Save(pointer{target}); err != nil {
		return err
	}
	if err := disk.MakeDir(f.fs, target); err != nil {
		return err
	}
	return fill(target)
}

// remove deletes a group that is closed.
func (f folders) remove(name string) error {
	if err := f.discard(name); err != nil {
		return err
	}
	if err := f.fs.Rename(f.entry(name), f.entry("."+name)); err != nil {
		return err
	}
	if err := f.fs.SyncDir(f.root()); err != nil {
		return err
	}
	return f.discard(name)
}

func (f folders) discard(name string) error {
	garbage := f.entry("." + name)
	if _, err := f.fs.List(garbage); disk.IsMissing(err) {
		return nil
	}
	if target, err := f.pointerIn(garbage).Load(); err == nil {
		if err := f.fs.Remove(target.Path); err != nil {
			return err
		}
	}
	if err := f.fs.Remove(garbage); err != nil {
		return err
	}
	return f.fs.SyncDir(f.root()) // so that the pointer cannot come back, to a folder in new use
}
