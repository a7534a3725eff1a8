package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/image"
	"rmirror/internal/report"
	"rmirror/internal/store"
)

// A seed is an old copy of a volume, in DIR/seeds/VG@LV. The volume's first copy
// starts from it, and so receives only what differs.
func seedPath(dir string, name Name) string {
	return filepath.Join(dir, "seeds", name.Group+"@"+name.Volume)
}

func (s *Site) seeder(group string) store.Seeder {
	return func(v block.Volume, path string) error {
		err := s.folders.fs.Rename(seedPath(s.folders.dir, Name{group, v.Name}), path)
		if err != nil && !disk.IsMissing(err) {
			return fmt.Errorf("using the seed of %s: %w", v.Name, err)
		}
		return nil
	}
}

// Seed copies a file or device into a site's folder, as the seed of a volume.
func Seed(ctx context.Context, fsys disk.FS, dir string, name Name, source string, progress func(report.Progress)) error {
	from := image.NewFolder(fsys, "")
	defer from.Close()
	v, err := from.AdoptWhole(source)
	if err != nil {
		return err
	}
	path := seedPath(dir, name)
	partial := path + "@partial"
	if err := errors.Join(disk.MakeDir(fsys, filepath.Dir(path)), fsys.Remove(partial)); err != nil {
		return err
	}
	defer func() { _ = fsys.Remove(partial) }() // gone already on success
	to, err := fsys.Open(partial, disk.Create)
	if err != nil {
		return err
	}
	defer to.Close()
	err = readSparse(from, v, func(offset int64, data []byte) error {
		progress(report.Progress{Done: offset, Total: v.Size})
		return cmp.Or(context.Cause(ctx), to.Write(offset, data))
	})
	if err == nil {
		err = to.Sync()
	}
	if err == nil {
		err = fsys.Rename(partial, path)
	}
	if err != nil {
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}
