package e2e

import (
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"rmirror/internal/s3mock"
	"rmirror/test/rig"
)

func (p *storedPair) manifests() []string {
	return slices.Sorted(maps.Keys(p.s3.Objects("site/groups/")))
}

func TestAStoreThatGoesBackIsNamedAndTheGroupCanBeCopiedAfresh(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	manifest, old := p.manifests()[0], p.s3.Objects("")
	p.patch(0, noise(1, mib))
	p.store()
	for name, object := range old {
		p.s3.Set(name, object.Data)
	}
	requireFailure(t, p.b.Try("scrub", "db"), exitProblem, manifest, "gone back")
	p.patch(0, noise(2, 64*kib))
	p.a.Wait("db")
	requireFailure(t, p.b.Try("wait", "--stored", "--timeout", "1ms", "db"), exitFailed)
	p.awaitProblem("gone back")

	check(t, p.s3.Delete(t.Context(), manifest))
	p.b.Run("vgremove", "-y", "db")
	p.patch(0, noise(3, 4*kib)) // or wait could go by what the removed copy acknowledged
	p.store()
	requireRestores(t, p.another(), "db/data", p.image)
}

func TestAnObjectInAnothersPlaceFailsItsCheck(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	own := p.manifests()[0]
	p.a.Run("vgcreate", "web", "--mirror", p.b.Listen)
	createVolume(p.a, "web", "data", mib)
	p.a.Wait("web")
	p.b.Run("wait", "--stored", "web")
	p.b.Stop()
	other := slices.DeleteFunc(p.manifests(), func(name string) bool { return name == own })[0]
	p.s3.Set(own, p.s3.Objects(other)[other].Data)
	requireFailure(t, p.another().Try("restore", "-o", filepath.Join(t.TempDir(), "image"), "db/data"), exitFailed, own, "altered")
}

// Some releases of Ceph are like this.
func TestAStoreThatMatchesTagsOnlyWithoutQuotesIsUsed(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	p.s3.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if tags := r.Header["If-Match"]; len(tags) > 0 && (tags[0] == "" || strings.Contains(tags[0], `"`)) {
			s3mock.Refuse(w, http.StatusPreconditionFailed, "PreconditionFailed")
		} else {
			store.ServeHTTP(w, r)
		}
	})
	for seed := range uint64(2) {
		p.patch(0, noise(seed+1, 64*kib))
		p.store()
	}
	requireRestores(t, p.another(), "db/data", p.image)
}

func TestASiteWhoseManifestWasDeletedNoticesAndLeavesItsSuccessorAlone(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	for seed := range uint64(10) { // so that its serials stay ahead
		p.patch(0, noise(seed+1, 4*kib))
		p.store()
	}
	check(t, p.s3.Delete(t.Context(), p.manifests()[0]))
	requireFailure(t, p.b.Try("wait", "--stored", "db"), exitFailed, "manifest", "missing")

	successor := p.another()
	p.a.Run("vgchange", "--remove-mirror", p.link.Address, "--add-mirror", successor.Listen, "db")
	p.a.Wait("db")
	successor.Run("wait", "--stored", "db")
	p.b.Run("vgremove", "-y", "db")
	successor.Run("scrub", "db")
}

func TestAttemptsThatFailDoNotFillTheStore(t *testing.T) {
	t.Parallel()
	for name, refused := range map[string]func(*http.Request) bool{
		"manifests":   func(r *http.Request) bool { return strings.Contains(r.URL.Path, "/groups/") },
		"small packs": func(r *http.Request) bool { return r.ContentLength < mib },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newStoredPair(t, 2*mib, "--history", "0", "--store-interval", "1h")
			p.b.Run("collect", "db")
			var refusals atomic.Int64
			p.s3.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
				if r.Method != http.MethodPut || !refused(r) {
					store.ServeHTTP(w, r)
					return
				}
				time.Sleep(200 * time.Millisecond) // a pack that is sent beside it arrives first
				refusals.Add(1)
				s3mock.Refuse(w, http.StatusForbidden, "QuotaExceeded")
			})
			p.patch(0, noise(1, 2*mib))
			p.a.Wait("db")
			requireFailure(t, p.b.Try("wait", "--stored", "--timeout", "11s", "db"), exitFailed)
			rig.Eventually(t, func() error {
				_, stored := p.packs()
				return unless(refusals.Load() >= 3 && stored < 5*mib, "after %d refusals, the store has %d bytes", refusals.Load(), stored)
			})
			p.s3.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) { store.ServeHTTP(w, r) })
			p.store()
			requireRestores(t, p.another(), "db/data", p.image)
		})
	}
}
