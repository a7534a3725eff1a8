package keyring

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"rmirror/internal/disk"
)

// Edit reads a key file and lets change edit it, while any other Edit of it waits.
func Edit(path string, change func(*File) error) error {
	held, err := lock(path)
	if err != nil {
		return fmt.Errorf("locking the key file: %w", err)
	}
	defer held.Close()
	f, err := ReadFile(path)
	if err != nil {
		return err
	}
	return change(f)
}

// lock tries again if the file was replaced while it waited.
func lock(path string) (*os.File, error) {
	for {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		lockErr := syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
		locked, lockedErr := file.Stat()
		named, namedErr := os.Stat(path)
		if err = errors.Join(lockErr, lockedErr, namedErr); err == nil && os.SameFile(locked, named) {
			return file, nil
		}
		if file.Close(); err != nil {
			return nil, err
		}
	}
}

// Add writes further keys at the end of the file.
func (f *File) Add(entries ...Entry) error {
	text := strings.TrimRight(f.text, "\n") + "\n"
	for _, e := range entries {
		if slices.ContainsFunc(f.Entries, func(other Entry) bool { return other.Key == e.Key }) {
			return fmt.Errorf("%s has the key %s already", f.path, e.Key.ID())
		}
		text += e.Line()
	}
	return f.replace(text)
}

// Retire marks a key as retired. The line stays, as stored data may still need the key.
func (f *File) Retire(id string) error {
	i := slices.IndexFunc(f.Entries, func(e Entry) bool { return !e.Retired && e.Key.ID() == id })
	if i < 0 {
		return fmt.Errorf("%s has no key %.20q in use; rmirror keys lists them", f.path, id)
	}
	lines := strings.Split(f.text, "\n")
	line := &lines[f.lastLines[i]-1]
	words, comment, commented := strings.Cut(*line, "#")
	if *line = strings.TrimSpace(words) + " " + retiredWord; commented {
		*line += " #" + comment
	}
	return f.replace(strings.Join(lines, "\n"))
}

// replace swaps in a file with the same owner and mode, so that a crash leaves the old
// keys or the new.
func (f *File) replace(text string) error {
	next, err := parse(f.path, text)
	if err == nil && len(text) > maxFileBytes {
		err = errors.New("it is too long")
	}
	if err != nil {
		return fmt.Errorf("%s is unchanged, as it would be no key file: %w", f.path, err)
	}
	path, err := filepath.EvalSymlinks(f.path)
	if err != nil {
		return err
	}
	old, err := os.Stat(path)
	if err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	owner := old.Sys().(*syscall.Stat_t)
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Chown(int(owner.Uid), int(owner.Gid)), file.Chmod(old.Mode()), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	*f = *next
	return disk.OS{}.SyncDir(filepath.Dir(path))
}
