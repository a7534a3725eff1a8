package upgrade

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/attach"
	"rmirror/internal/disk"
	"rmirror/test/rig"
)

func TestStoredSitesOpenAndGoOnMirroring(t *testing.T) {
	newest(t)
	for _, r := range recordings(t) {
		t.Run(filepath.Base(r.dir), func(t *testing.T) {
			s := r.unpack(t)
			a, b := s["a"], s["b"]
			s.require(t, r.Stored)
			a.Start()
			b.Start()
			s.require(t, r.Stored)

			b.Stop()
			b.Listen = mirrorAddress
			b.Start()
			converse(a)
			s.require(t, r.Mirrored)
			if log := a.Log() + b.Log(); strings.Contains(log, "damaged") || strings.Contains(log, "lost") {
				t.Errorf("a site has given up on what it had stored:\n%s", log)
			}
		})
	}
}

// snapshot returns the hash of each file in a folder.
func snapshot(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[path] = hash(must(os.ReadFile(filepath.Join(dir, path))))
		}
		return err
	}))
	return files
}

// makeNewer raises the version of a file, and reports whether it has one.
func makeNewer(file []byte) bool {
	var covered []byte
	var checksum int
	switch {
	case bytes.HasPrefix(file, []byte("RMSTATE\n")):
		file[8]++
		covered, checksum = append(bytes.Clone(file[:16]), file[20:][:binary.LittleEndian.Uint32(file[12:])]...), 16
	case bytes.HasPrefix(file, []byte("RMJOURN\n")):
		file[8]++
		covered, checksum = file[:20], 20
	case bytes.HasPrefix(file, []byte("RMUNDO\n")), bytes.HasPrefix(file, []byte("RMPENDG\n")):
		file[8]++
		covered, checksum = file[:36], 36
	default:
		return false
	}
	binary.LittleEndian.PutUint32(file[checksum:], crc32.Checksum(covered, disk.Castagnoli))
	return true
}

func TestAGroupWithANewerFileIsRefusedUntouched(t *testing.T) {
	r := newest(t)
	for _, c := range []struct{ site, group, file string }{
		{"a", "spooled", "state"}, {"a", "spooled", "journal"}, {"a", "spooled", "backlog/state"}, {"a", "tracked", "elsewhere"},
		{"a", "split", "snapshots/*/index"}, {"a", "split", "snapshots/*/additions"},
		{"b", "spooled", "state"}, {"b", "spooled", "journal"}, {"b", "spooled", "history/voucher"},
	} {
		t.Run(c.site+"/"+c.file, func(t *testing.T) {
			requireRefusedUntouched(t, r.unpack(t)[c.site], c.group, c.file)
		})
	}
}

// requireRefusedUntouched raises the version of one of a group's files, and starts its site.
func requireRefusedUntouched(t *testing.T, site *rig.Site, group, pattern string) {
	folder := filepath.Join(site.Dir, "groups", group)
	paths := must(filepath.Glob(filepath.Join(folder, pattern)))
	if len(paths) == 0 {
		t.Fatal("the recording has no such file")
	}
	file := must(os.ReadFile(paths[0]))
	if !makeNewer(file) {
		t.Fatal("it has no version")
	}
	check(t, os.WriteFile(paths[0], file, 0o600))
	before := snapshot(t, folder)

	site.Start()
	if result := site.Try("promote", "--force", group); result.Status == 0 || !strings.Contains(result.Stderr, "upgrade rmirror") {
		t.Errorf("a command on the group gives %+v", result)
	}
	if problem := site.Group(group).Problem; !strings.Contains(problem, paths[0]) {
		t.Errorf("the group's problem is %q", problem)
	}
	site.Stop()
	if after := snapshot(t, folder); !maps.Equal(before, after) {
		t.Errorf("the folder has changed from\n%v\nto\n%v", before, after)
	}
}

func TestNewerAttachmentsKeepTheDaemonFromStarting(t *testing.T) {
	site := newSites(t)["a"]
	roster := disk.StateFile[[]string]{FS: disk.OS{}, Path: filepath.Join(site.Dir, "attachments"), Version: attach.RosterVersion + 1}
	check(t, roster.Save([]string{"something new"}))
	before := snapshot(t, site.Dir)
	if result := site.Try("serve", "--key-file", site.Key); result.Status != 1 || !strings.Contains(result.Stderr, "upgrade rmirror") {
		t.Errorf("got %+v", result)
	}
	if after := snapshot(t, site.Dir); !maps.Equal(before, after) {
		t.Errorf("the folder has changed from\n%v\nto\n%v", before, after)
	}
}
