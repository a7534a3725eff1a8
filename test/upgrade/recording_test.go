// Package upgrade tests today's build against what each set of format versions wrote:
// two stored sites, and what they then said on the link. `make recording` adds today's.
package upgrade

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"rmirror/internal/version"
	"rmirror/test/rig"
)

// mirrorAddress is where the stored primary looks for its mirror.
const mirrorAddress = "127.77.99.1:17799"

// secret is the stored sites' key.
var secret = bytes.Repeat([]byte{7}, 32)

// testdata has a folder for each recording, numbered from 1.
var testdata string

func TestMain(m *testing.M) {
	testdata = must(filepath.Abs("testdata"))
	folder := must(os.Open("."))
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX); err != nil { // two runs cannot share the mirror's address
		panic(err)
	}
	defer folder.Close()
	rig.Main(m)
}

// recording is a folder with a.tar.zst and b.tar.zst, the sites; link.json, the messages
// for each group that a then mirrors to b; stored.tar.zst and objects.json, a third site
// and its object store; and manifest.json, which is this.
type recording struct {
	dir     string
	Formats []version.Format `json:"formats"`
	// Stored is what the sites hold, and Mirrored what b holds after the messages.
	Stored   []content      `json:"stored"`
	Mirrored []content      `json:"mirrored"`
	Bucket   bucketContents `json:"bucket"`
}

// content is what was written to a volume, up to a point or else the newest.
type content struct {
	Site   string `json:"site"`
	Volume string `json:"volume"`
	At     string `json:"at,omitempty"`
	SHA256 string `json:"sha256"`
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func recordings(t *testing.T) (all []recording) {
	t.Helper()
	for {
		r := recording{dir: filepath.Join(testdata, strconv.Itoa(len(all)+1))}
		manifest, err := os.ReadFile(filepath.Join(r.dir, "manifest.json"))
		if errors.Is(err, fs.ErrNotExist) {
			return all
		}
		check(t, errors.Join(err, json.Unmarshal(manifest, &r)))
		all = append(all, r)
	}
}

func newest(t *testing.T) recording {
	t.Helper()
	all := recordings(t)
	if len(all) == 0 || !slices.Equal(all[len(all)-1].Formats, version.Formats()) {
		t.Fatal("there is no recording of today's formats; run make recording")
	}
	return all[len(all)-1]
}

func (r recording) version(format string) byte {
	return byte(r.Formats[slices.IndexFunc(r.Formats, func(f version.Format) bool { return f.Name == format })].Version)
}

// sites are a and b, by name.
type sites map[string]*rig.Site

// newSites returns two empty sites that are not started. The test then works in a's
// folder, so that a path within it can be the same in every run.
func newSites(t *testing.T) sites {
	t.Helper()
	key := filepath.Join(t.TempDir(), "key")
	check(t, os.WriteFile(key, fmt.Appendf(nil, "rmirror-key-1:%x\n", secret), 0o600))
	longest := []string{"--history", "3650d"} // so that a recording's marks do not expire
	s := sites{"a": rig.NewSite(t, key, longest...), "b": rig.NewSite(t, key, longest...)}
	check(t, errors.Join(os.Mkdir(s["a"].Dir, 0o700), os.Mkdir(s["b"].Dir, 0o700)))
	t.Chdir(s["a"].Dir)
	return s
}

func (r recording) unpack(t *testing.T) sites {
	t.Helper()
	s := newSites(t)
	for name, site := range s {
		r.unpackInto(t, site, name)
	}
	return s
}

func (r recording) unpackInto(t *testing.T, site *rig.Site, name string) {
	t.Helper()
	packed := must(zstd.NewReader(bytes.NewReader(must(os.ReadFile(filepath.Join(r.dir, name+".tar.zst"))))))
	defer packed.Close()
	for archive := tar.NewReader(packed); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		if path := filepath.Join(site.Dir, header.Name); header.Typeflag == tar.TypeDir {
			check(t, os.MkdirAll(path, 0o700))
		} else {
			check(t, os.WriteFile(path, must(io.ReadAll(archive)), 0o600))
		}
	}
}

func (r recording) save(t *testing.T, name string, value any) {
	t.Helper()
	check(t, os.WriteFile(filepath.Join(r.dir, name), append(must(json.MarshalIndent(value, "", " ")), '\n'), 0o644))
}

func (r recording) pack(t *testing.T, s sites) {
	t.Helper()
	for name, site := range s {
		for _, socket := range must(filepath.Glob(site.Dir + "/*.sock")) {
			check(t, os.Remove(socket))
		}
		var packed bytes.Buffer
		compressor := must(zstd.NewWriter(&packed, zstd.WithEncoderLevel(zstd.SpeedBestCompression)))
		archive := tar.NewWriter(compressor)
		check(t, errors.Join(archive.AddFS(os.DirFS(site.Dir)), archive.Close(), compressor.Close()))
		check(t, os.WriteFile(filepath.Join(r.dir, name+".tar.zst"), packed.Bytes(), 0o644))
	}
}

func hash(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// require checks that the sites restore what was written.
func (s sites) require(t *testing.T, contents []content) {
	t.Helper()
	for _, c := range contents {
		image := filepath.Join(t.TempDir(), "image")
		command := []string{"restore", "-o", image, c.Volume}
		if c.At != "" {
			command = append(command, "--at", c.At)
		}
		if s[c.Site].Run(command...); hash(must(os.ReadFile(image))) != c.SHA256 {
			t.Errorf("%+v is restored wrongly", c)
		}
	}
}
