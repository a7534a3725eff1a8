package e2e

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"rmirror/internal/nbd"
	"rmirror/test/rig"
)

var noiseCipher = must(aes.NewCipher(make([]byte, 16)))

// noise returns bytes that neither compress nor repeat, and that a seed decides. A
// cipher makes them, as it stays fast under the race detector.
func noise(seed uint64, size int64) []byte {
	data := make([]byte, size)
	counter := append(binary.BigEndian.AppendUint64(nil, seed), make([]byte, 8)...)
	cipher.NewCTR(noiseCipher, counter).XORKeyStream(data, data)
	return data
}

func dial(s *rig.Site, volume string) (*nbd.Client, error) {
	return nbd.Dial("unix", filepath.Join(s.Dir, "nbd.sock"), volume)
}

// tryWrite writes and flushes, over a connection of its own.
func tryWrite(s *rig.Site, volume string, offset int64, data []byte) error {
	client, err := dial(s, volume)
	if err != nil {
		return err
	}
	defer client.Close()
	if _, err := client.WriteAt(data, offset); err != nil {
		return err
	}
	return client.Flush()
}

func write(t *testing.T, s *rig.Site, volume string, offset int64, data []byte) {
	t.Helper()
	check(t, tryWrite(s, volume, offset, data))
}

// patch writes to db/data, and to the image that it should hold.
func patch(t *testing.T, s *rig.Site, image []byte, offset int64, data []byte) {
	t.Helper()
	write(t, s, "db/data", offset, data)
	copy(image[offset:], data)
}

// read returns all of a volume, over NBD.
func read(t *testing.T, s *rig.Site, volume string) []byte {
	t.Helper()
	client := s.Dial(volume)
	defer client.Close()
	data := make([]byte, client.Size())
	_, err := client.ReadAt(data, 0)
	check(t, err)
	return data
}

// newFilledPair returns a pair whose db/data is full of noise on both sites, and that image.
func newFilledPair(t *testing.T, size int64, settings ...string) (*pair, []byte) {
	t.Helper()
	p, image := newPair(t, size, settings...), noise(0, size)
	write(t, p.a, "db/data", 0, image)
	p.settle()
	return p, image
}

func newFile(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, data, 0o600))
	return path
}

func readAt(t *testing.T, path string, offset, length int64) []byte {
	t.Helper()
	file := must(os.Open(path))
	defer file.Close()
	data := make([]byte, length)
	_, err := file.ReadAt(data, offset)
	check(t, err)
	return data
}

func writeAt(t *testing.T, path string, offset int64, data []byte) {
	t.Helper()
	file := must(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	_, err := file.WriteAt(data, offset)
	check(t, err)
}

func flipByte(t *testing.T, path string, offset int64) {
	t.Helper()
	writeAt(t, path, offset, []byte{^readAt(t, path, offset, 1)[0]})
}

// rot flips bytes in a site's one image of db, as a failing disk would. The daemon
// is stopped meanwhile, so that no write that is still in its journal hides that.
func rot(t *testing.T, s *rig.Site, offsets ...int64) {
	t.Helper()
	s.Stop()
	for _, offset := range offsets {
		flipByte(t, imageFiles(s)[0], offset)
	}
	s.Start()
}

// diskUse returns the bytes of disk that a file or folder takes.
func diskUse(path string) (total int64) {
	_ = filepath.WalkDir(path, func(path string, _ fs.DirEntry, _ error) error {
		var info syscall.Stat_t
		if syscall.Lstat(path, &info) == nil { // a daemon may have removed it
			total += info.Blocks * 512
		}
		return nil
	})
	return total
}
