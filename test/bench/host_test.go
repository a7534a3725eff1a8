//go:build bench

package bench

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"rmirror/internal/block"
)

// startProcess runs a command until the test ends, and returns its process ID.
func startProcess(t testing.TB, command *exec.Cmd) int {
	t.Helper()
	var complaints bytes.Buffer
	command.Stderr = &complaints
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill() // it may have ended
		_ = command.Wait()
		if t.Failed() {
			t.Logf("%v:\n%s", command, &complaints)
		}
	})
	return command.Process.Pid
}

// execute runs a command that must succeed, and returns its output.
func execute(t testing.TB, program string, arguments ...string) string {
	t.Helper()
	return finish(t, exec.CommandContext(t.Context(), program, arguments...))
}

func finish(t testing.TB, command *exec.Cmd) string {
	t.Helper()
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
	return string(output)
}

// find returns what the first group of a pattern matches in a text.
func find(t testing.TB, pattern, text string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("nothing matches %s in:\n%s", pattern, text)
	}
	return match[1]
}

// syncFolders leaves no dirty pages in some folders. Syncing the folder above them
// commits the removal of the previous turn's files.
func syncFolders(t testing.TB, folders []string) {
	t.Helper()
	for _, folder := range folders {
		check(t, filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && (entry.IsDir() || entry.Type().IsRegular()) {
				err = syncFile(path)
			}
			if errors.Is(err, fs.ErrNotExist) { // a daemon has removed it
				return nil
			}
			return err
		}))
	}
	check(t, syncFile(os.TempDir()))
}

func syncFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

// content is what a volume starts with: data, then zeroes up to its size.
type content struct {
	size int64
	data []byte
}

func halfCompressible(size int64) []byte {
	data, source := make([]byte, size), rand.NewChaCha8([32]byte{})
	for at := int64(0); at < size; at += block.Size {
		_, _ = source.Read(data[at:][:block.Size/2]) // it never fails
	}
	return data
}

// writeTo writes all but the zeroes.
func (c content) writeTo(t testing.TB, to io.WriterAt) {
	t.Helper()
	isData := func(at int) bool {
		return at < len(c.data) && !block.IsZero(c.data[at:min(at+block.Size, len(c.data))])
	}
	for start := 0; start < len(c.data); {
		end := start
		for end-start < mebibyte && isData(end) {
			end = min(end+block.Size, len(c.data))
		}
		if end == start {
			start += block.Size
			continue
		}
		must(to.WriteAt(c.data[start:end], int64(start)))(t)
		start = end
	}
}

// file writes a sparse image, and returns its path.
func (c content) file(t testing.TB, folder, name string) string {
	t.Helper()
	file := must(os.Create(filepath.Join(folder, name)))(t)
	defer file.Close()
	check(t, file.Truncate(c.size))
	c.writeTo(t, file)
	return file.Name()
}
