package upgrade

import (
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/s3mock"
	"rmirror/test/rig"
)

// bucketContents is what a recording's object store holds, and what the folder of the
// site that wrote it adds.
type bucketContents struct {
	Published []content `json:"published"`
	Pending   []content `json:"pending"`
}

// withStore returns two empty sites, of which b keeps its groups in a store.
func withStore(t *testing.T, s3 *s3mock.Server) sites {
	s := newSites(t)
	b := s["b"]
	b.Flags = append(slices.Clone(b.Flags), "--store", "s3://"+s3mock.Bucket+"/site", "--store-interval", "1h", "--cache-size", "8M")
	b.Env = s3.Environment()
	return s
}

// store kills a mirror that has sent a history to its object store, and has more to send.
func (w *writer) store() {
	s3 := s3mock.Start(w.t)
	w.sites = withStore(w.t, s3)
	a, b := w.sites["a"], w.sites["b"]
	a.Start()
	b.Start()
	a.Run("vgcreate", "--mirror", b.Listen, "stored")
	w.create("stored", "data")
	a.Wait("stored")
	w.change("a", "stored/data")
	a.Run("mark", "early", "stored")
	early := w.content("b", "stored/data", "early")
	w.change("a", "stored/data")
	a.Wait("stored")
	awaitStored(b)
	w.Bucket.Published = []content{early, w.content("b", "stored/data", "")}
	w.change("a", "stored/data")
	a.Wait("stored")
	rig.Eventually(w.t, func() error { // so that the recording has a log
		if b.Group("stored").Store.PendingBytes == 0 {
			return errors.New("the change is only in the journal")
		}
		return nil
	})
	b.Kill()
	w.Bucket.Pending = []content{early, w.content("b", "stored/data", "")}

	w.pack(w.t, sites{"stored": b})
	objects := map[string][]byte{}
	for name, object := range s3.Objects("") {
		objects[name] = object.Data
	}
	w.save(w.t, "objects.json", objects)
}

func awaitStored(s *rig.Site) {
	s.Run("wait", "--stored", "--timeout", rig.Patience.String(), "stored")
}

func (r recording) objectStore(t *testing.T) *s3mock.Server {
	var objects map[string][]byte
	check(t, json.Unmarshal(must(os.ReadFile(filepath.Join(r.dir, "objects.json"))), &objects))
	s3 := s3mock.Start(t)
	for name, data := range objects {
		s3.Set(name, data)
	}
	return s3
}

func TestAnObjectStoreOpensAloneAndGetsWhatItsSiteHadNotSent(t *testing.T) {
	newest(t)
	for _, r := range recordings(t) {
		t.Run(filepath.Base(r.dir), func(t *testing.T) {
			s3 := r.objectStore(t)
			requireInStore := func(contents []content) {
				s := withStore(t, s3)
				s["b"].Start()
				s.require(t, contents)
				s["b"].Stop()
			}
			requireInStore(r.Bucket.Published)

			s := withStore(t, s3)
			r.unpackInto(t, s["b"], "stored")
			s["b"].Start()
			s.require(t, r.Bucket.Pending)
			awaitStored(s["b"])
			s["b"].Kill()
			requireInStore(r.Bucket.Pending)
		})
	}
}

func TestAStoredGroupWithANewerFileIsRefusedUntouched(t *testing.T) {
	r := newest(t)
	for _, file := range []string{"ledger", "*.log"} {
		t.Run(file, func(t *testing.T) {
			s3 := r.objectStore(t)
			site := withStore(t, s3)["b"]
			r.unpackInto(t, site, "stored")
			objects := func() map[string]string {
				hashes := map[string]string{}
				for name, object := range s3.Objects("") {
					hashes[name] = hash(object.Data)
				}
				return hashes
			}
			before := objects()
			requireRefusedUntouched(t, site, "stored", filepath.Join("pending", file))
			if after := objects(); !maps.Equal(before, after) {
				t.Errorf("the objects have changed from\n%v\nto\n%v", before, after)
			}
		})
	}
}

func TestANewerObjectStoreKeepsTheDaemonFromStarting(t *testing.T) {
	s3 := newest(t).objectStore(t)
	const name, newer = "site/keys", `{"version":4000000000,"wraps":{}}`
	s3.Set(name, []byte(newer))
	site := withStore(t, s3)["b"]
	if result := site.Try(append([]string{"serve", "--key-file", site.Key}, site.Flags...)...); result.Status != 1 || !strings.Contains(result.Stderr, "upgrade rmirror") {
		t.Errorf("got %+v", result)
	}
	if now := string(s3.Objects(name)[name].Data); now != newer {
		t.Errorf("the keys have become %s", now)
	}
}
