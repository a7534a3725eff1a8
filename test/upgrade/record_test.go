package upgrade

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"

	"rmirror/internal/version"
	"rmirror/test/rig"
	"rmirror/transport"
)

var record = flag.Bool("record", false, "record today's formats, in place of a recording of the same versions")

// mirroredGroups are those that a still has to send to b: one from its spool and its
// journal, and one as a catch-up.
var mirroredGroups = []string{"spooled", "tracked"}

func TestRecord(t *testing.T) {
	if !*record {
		t.Skip("make recording runs it")
	}
	earlier := slices.DeleteFunc(recordings(t), func(r recording) bool { return slices.Equal(r.Formats, version.Formats()) })
	w := &writer{t: t, sites: newSites(t), images: map[string][]byte{}, random: rand.New(rand.NewPCG(1, 2))}
	w.dir, w.Formats = filepath.Join(testdata, strconv.Itoa(len(earlier)+1)), version.Formats()
	check(t, os.MkdirAll(w.dir, 0o755))
	a, b := w.sites["a"], w.sites["b"]
	b.Listen = mirrorAddress
	a.Start()
	b.Start()

	w.diverge()
	w.fallBehind()
	a.Kill()
	w.pack(t, w.sites)

	b.Listen = "127.0.0.1:0"
	b.Start()
	messages := tap(t, b.Listen)
	a.Start()
	converse(a)
	a.Stop()
	w.save(t, "link.json", messages())

	w.store()
	w.save(t, "manifest.json", w.recording)
}

// converse brings a's mirror up to date, and has a send it every other kind of message.
func converse(a *rig.Site) {
	for _, group := range mirroredGroups {
		a.Wait(group)
		a.Run("vgchange", "--rpo", "1h", group)
		a.Run("verify", group)
	}
}

// writer uses two sites, and keeps its own image of each volume.
type writer struct {
	recording
	t      *testing.T
	sites  sites
	images map[string][]byte
	random *rand.Rand
}

func (w *writer) create(group, volume string) {
	const size = 1 << 20
	w.sites["a"].Run("lvcreate", "-n", volume, "-L", fmt.Sprint(size, "b"), group)
	w.images[group+"/"+volume] = make([]byte, size)
}

// change writes new text, edits a block, copies to an odd place, and zeroes a block.
func (w *writer) change(site, volume string) {
	client, image := w.sites[site].Dial(volume), w.images[volume]
	put := func(offset int, data []byte) {
		must(client.WriteAt(data, int64(offset)))
		copy(image[offset:], data)
	}
	var text []byte
	for len(text) < 12<<10 {
		text = fmt.Appendf(text, "row %d of %s\n", w.random.IntN(100), volume)
	}
	put(w.random.IntN(100)<<12+1<<16, text)
	if image[0] == 0 {
		put(0, text)
	}
	put(w.random.IntN(4000)+1, []byte("an edit"))
	put(w.random.IntN(1<<18)+1<<19, slices.Clone(image[:8<<10]))
	hole := w.random.IntN(100)<<12 + 1<<16
	check(w.t, client.Zero(int64(hole), 4<<10))
	clear(image[hole:][:4<<10])
	check(w.t, client.Flush())
}

func (w *writer) content(site, volume, at string) content {
	return content{site, volume, at, hash(w.images[volume])}
}

// diverge leaves a group whose roles were swapped by force, so that a keeps a diverged point.
func (w *writer) diverge() {
	a, b := w.sites["a"], w.sites["b"]
	a.Run("vgcreate", "--mirror", mirrorAddress, "split")
	w.create("split", "data")
	w.change("a", "split/data")
	a.Wait("split")
	a.Run("vgchange", "--remove-mirror", mirrorAddress, "split")
	b.Run("promote", "--force", "split")
	common := slices.Clone(w.images["split/data"])
	w.change("a", "split/data")
	w.Stored = append(w.Stored, w.content("a", "split/data", "diverged"))
	w.images["split/data"] = common
	w.change("b", "split/data")
	a.Run("demote", "--force", "split")
	b.Run("vgchange", "--add-mirror", a.Listen, "split")
	b.Wait("split")
	b.Run("vgchange", "--remove-mirror", a.Listen, "split")
	w.Stored = append(w.Stored, w.content("a", "split/data", ""), w.content("b", "split/data", ""))
}

// fallBehind kills b once it has a history, and leaves a with batches of every encoding in a spool, with a set
// of changed blocks, and with writes that are only in its journals.
func (w *writer) fallBehind() {
	a, b := w.sites["a"], w.sites["b"]
	check(w.t, os.Mkdir("far", 0o700))
	a.Run("vgcreate", "--mirror", mirrorAddress, "spooled")
	a.Run("vgcreate", "--mirror", mirrorAddress, "--spool-size", "0", "--path", "/proc/self/cwd/far", "tracked")
	for _, group := range mirroredGroups {
		w.create(group, "data")
		w.change("a", group+"/data")
		a.Run("mark", "early", group)
		early := w.content("b", group+"/data", "early")
		w.Stored, w.Mirrored = append(w.Stored, early), append(w.Mirrored, early)
		a.Wait(group)
		b.Stop() // its history is then in its own files, and not only in the journal
		b.Start()
		w.change("a", group+"/data")
		a.Wait(group)
		w.Stored = append(w.Stored, w.content("b", group+"/data", ""))
	}
	b.Kill()

	for _, encoding := range [][2]string{{"off", "none"}, {"xor", "lz4"}, {"deep", "zstd"}} {
		a.Run("vgchange", "--delta", encoding[0], "--compress", encoding[1], "spooled")
		before := a.Group("spooled").Point
		w.change("a", "spooled/data")
		rig.Eventually(w.t, func() error {
			if a.Group("spooled").Point == before {
				return fmt.Errorf("no batch follows %d", before)
			}
			return nil
		})
	}
	w.create("spooled", "logs")
	w.change("a", "tracked/data")
	a.Stop()
	a.Start()
	for _, volume := range []string{"spooled/data", "spooled/logs", "tracked/data"} {
		w.change("a", volume)
		w.Stored, w.Mirrored = append(w.Stored, w.content("a", volume, "")), append(w.Mirrored, w.content("b", volume, ""))
	}
}

// accept serves each connection to the mirror's address. stop waits until they have ended.
func accept(t *testing.T, serve func(net.Conn)) (stop func()) {
	listener := must(net.Listen("tcp", mirrorAddress))
	var serving sync.WaitGroup
	serving.Go(func() {
		for raw, err := listener.Accept(); err == nil; raw, err = listener.Accept() {
			serving.Go(func() {
				defer raw.Close()
				serve(raw)
			})
		}
	})
	t.Cleanup(func() { listener.Close() })
	return func() {
		listener.Close()
		serving.Wait()
	}
}

// tap passes a primary's messages on to a mirror and back. Once the primary has stopped,
// messages returns them by group.
func tap(t *testing.T, mirror string) (messages func() map[string][]message) {
	var mu sync.Mutex
	groups := map[string][]message{}
	stop := accept(t, func(raw net.Conn) {
		today := speaks{transport.Version, transport.Version}
		near, far := must(shakeHands(raw, today, false)), must(shakeHands(must(net.Dial("tcp", mirror)), today, true))
		var group string
		pass := func(from, to *peer) {
			defer to.Close()
			for m, err := from.receive(); err == nil; m, err = from.receive() {
				mu.Lock()
				if m.Kind == hello {
					group = groupOf(m)
				}
				if m.FromMirror = from == far; m.Kind != heartbeat {
					groups[group] = append(groups[group], m)
				}
				mu.Unlock()
				_ = to.send(m.Kind, m.Body) // the other direction sees the end
			}
		}
		var back sync.WaitGroup
		back.Go(func() { pass(far, near) })
		pass(near, far)
		back.Wait()
	})
	return func() map[string][]message {
		stop()
		return groups
	}
}

func groupOf(opening message) string {
	var hello struct{ Group struct{ Name string } }
	_ = json.Unmarshal(opening.Body, &hello) // there is no group without a name
	return hello.Group.Name
}
