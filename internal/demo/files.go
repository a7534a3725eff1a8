package demo

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const (
	maxFiles      = 10_000
	maxTotalBytes = 32 << 20
)

type file struct {
	path string
	data []byte
}

// collect reads files from the roots, until it has enough. It skips what it may not read.
func collect(roots ...string) ([]file, error) {
	var files []file
	room := int64(maxTotalBytes)
	for _, root := range roots {
		if resolved, err := filepath.EvalSymlinks(root); err == nil {
			root = resolved
		}
		_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if len(files) == maxFiles || room < 4<<10 {
				return fs.SkipAll
			}
			if err != nil || !entry.Type().IsRegular() {
				return nil
			}
			if info, err := entry.Info(); err != nil || info.Size() == 0 || info.Size() > room {
				return nil
			}
			if data, err := os.ReadFile(path); err == nil {
				files, room = append(files, file{path, data}), room-int64(len(data))
			}
			return nil
		})
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("found no readable file of up to %d MiB in %s", maxTotalBytes>>20, strings.Join(roots, " or "))
	}
	return files, nil
}

// edit adds a line at the top of every tenth file, which shifts all that follows it.
func edit(files []file) (edited int) {
	for i := 0; i < len(files); i += 10 {
		files[i].data = append(fmt.Appendf(nil, "edit number %d\n", edited), files[i].data...)
		edited++
	}
	return edited
}

func archive(files []file) ([]byte, error) {
	var out bytes.Buffer
	writer := tar.NewWriter(&out)
	for _, f := range files {
		if err := writer.WriteHeader(&tar.Header{Name: strings.TrimPrefix(f.path, "/"), Mode: 0o644, Size: int64(len(f.data))}); err != nil {
			return nil, err
		}
		if _, err := writer.Write(f.data); err != nil {
			return nil, err
		}
	}
	err := writer.Close()
	return out.Bytes(), err
}
