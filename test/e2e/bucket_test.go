package e2e

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"rmirror/internal/report"
	"rmirror/internal/s3mock"
	"rmirror/test/rig"
)

const storeURL = "s3://" + s3mock.Bucket + "/site"

// storedPair is a pair whose mirror keeps its groups in a mock of S3.
type storedPair struct {
	*pair
	s3    *s3mock.Server
	flags []string
	image []byte
}

func newStoredSite(t *testing.T, s3 *s3mock.Server, key string, flags ...string) *rig.Site {
	s := rig.NewSite(t, key, append([]string{"--store", storeURL}, flags...)...)
	s.Env = s3.Environment()
	return s
}

// newStoredPair returns a pair whose db/data is full of noise, on both sites and in the bucket.
func newStoredPair(t *testing.T, size int64, flags ...string) *storedPair {
	t.Helper()
	s3, key := s3mock.Start(t), rig.NewKey(t)
	p := &storedPair{connect(t, rig.NewSite(t, key), newStoredSite(t, s3, key, flags...)).withGroup(size), s3, flags, make([]byte, size)}
	p.patch(0, noise(0, size))
	p.store()
	return p
}

func (p *storedPair) patch(offset int64, data []byte) {
	p.t.Helper()
	patch(p.t, p.a, p.image, offset, data)
}

// store waits until the bucket has all that was written.
func (p *storedPair) store() {
	p.t.Helper()
	p.a.Wait("db")
	p.b.Run("wait", "--stored", "--timeout", rig.Patience.String(), "db")
}

// another starts one more daemon on the bucket, with an empty folder.
func (p *storedPair) another() *rig.Site {
	s := newStoredSite(p.t, p.s3, p.b.Key, p.flags...)
	s.Start()
	return s
}

// loseMirror replaces the mirror with a daemon that has only its address and its key.
func (p *storedPair) loseMirror() {
	p.b.Kill()
	check(p.t, os.RemoveAll(p.b.Dir))
	p.b.Start()
}

func (p *storedPair) packs() (names []string, bytes int64) {
	objects := p.s3.Objects("site/data/")
	for _, object := range objects {
		bytes += int64(len(object.Data))
	}
	return slices.Sorted(maps.Keys(objects)), bytes
}

func (p *storedPair) largestPack() string {
	names, _ := p.packs()
	objects := p.s3.Objects("")
	return slices.MaxFunc(names, func(a, b string) int { return len(objects[a].Data) - len(objects[b].Data) })
}

func (p *storedPair) awaitProblem(part string) {
	p.t.Helper()
	rig.Eventually(p.t, func() error {
		alarms := p.b.Group("db").Alarms()
		return unless(strings.Contains(strings.Join(alarms, "\n"), part), "the alarms are %q", alarms)
	})
}

func TestANewDaemonHasAllOfAGroupFromTheBucketAlone(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, 6*mib)
	before := bytes.Clone(p.image)
	p.a.Run("mark", "before", "db")
	p.patch(mib+100, noise(1, 2*mib))
	p.store()
	stored := p.b.Group("db").Store
	if stored.Point != p.a.Group("db").Point || stored.LagSeconds != 0 || stored.ColdBytes != 0 {
		t.Fatalf("after wait --stored, with one tier: %+v", stored)
	}
	p.a.Kill()
	p.loseMirror()

	requireContains(t, p.b.Run("status"), "db: mirror", "only in "+storeURL)
	requireContains(t, p.b.Run("history", "db"), "before")
	requireRestores(t, p.b, "db/data", p.image)
	requireRestores(t, p.b, "db/data", before, "--at", "before")
	requireFailure(t, p.b.Try("promote", "db"), exitFailed, "--force")
	p.b.Run("lvcreate", "-s", "-n", "drill", "--at", "before", "db/data")
	write(t, p.b, "db/drill", 0, noise(2, mib))
	requireSame(t, "the snapshot", read(t, p.b, "db/drill"), append(noise(2, mib), before[mib:]...))
	if p.b.Group("db").Store.Owner == "" {
		t.Fatal("reading the group, a snapshot, or a refused promotion has taken it over")
	}

	p.b.Run("promote", "--force", "db")
	requireServes(t, p.b, p.image)
	requireFailure(t, p.b.Try("lvcreate", "-n", "outside", "--adopt", newFile(t, before), "db"), exitFailed, "object store")
	patch(t, p.b, p.image, 0, noise(3, mib))
	p.b.Stop() // which publishes
	requireRestores(t, p.b, "db/data", p.image)
	requireRestores(t, p.another(), "db/data", p.image)
}

func TestThePrimaryResumesAgainstARecoveredMirrorWithoutAFullCopy(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, 16*mib, "--store-interval", "1h")
	p.patch(0, noise(1, mib)) // acknowledged, and never stored
	p.settle()
	if s := p.b.Group("db").Store; s.Point >= p.a.Group("db").Point {
		t.Fatalf("the bucket does not trail: %+v", s)
	}
	sent := p.mirror().SentBytes
	p.loseMirror()
	p.patch(8*mib, noise(2, mib))
	p.store()
	requireBetween(t, "the bytes sent", p.mirror().SentBytes-sent, 2*mib, 4*mib)
	requireRestores(t, p.another(), "db/data", p.image)
	p.a.Run("verify", "db")
}

func TestASnapshotOnAnotherDaemonLeavesTheGroupToItsOwnerAndOutlastsCollection(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, 2*mib, "--history", "0")
	before, guest := bytes.Clone(p.image), p.another()
	guest.Run("lvcreate", "-s", "-n", "drill", "db/data")
	requireFailure(t, guest.Try("lvcreate", "-s", "-n", "drill", "db/data"), exitFailed, "exists already")
	requireContains(t, guest.Run("lvs"), "drill")

	p.patch(0, noise(1, 2*mib))
	p.store()
	requireFailure(t, p.b.Try("collect", "db"), exitFailed, "is reading the group")
	p.b.Run("status", "--check")
	requireSame(t, "the snapshot", read(t, guest, "db/drill"), before)

	guest.Run("lvremove", "-y", "db/drill")
	p.b.Run("collect", "db")
	_, stored := p.packs()
	requireBetween(t, "the bytes in the bucket", stored, 2*mib, 3*mib)
}

func TestAMirrorDoesNotTakeTheGroupFromTheSiteThatFeedsIt(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"primary", "relay"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			p := newStoredPair(t, mib)
			writer, second := p.a, p.another()
			if role == "primary" {
				p.a.Kill()
				p.b.Run("promote", "--force", "db")
				writer = p.b
			}
			p.b.Run("vgchange", "--add-mirror", second.Listen, "db")
			rig.Eventually(t, func() error {
				status := p.b.Run("status")
				return unless(strings.Contains(status, "the same --store"), "the status is %s", status)
			})
			patch(t, writer, p.image, 0, noise(1, mib))
			p.b.Run("wait", "--stored", "db")
		})
	}
}

func TestTheStoreLearnsNoDataAndNoNames(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	p.addVolume("payroll", mib)
	p.a.Run("mark", "audited", "db")
	p.store()
	for name, object := range p.s3.Objects("") {
		for _, secret := range []string{"payroll", "audited", "checkpoint", p.b.Dir, string(p.image[:32]), string(p.image[mib/2:][:32])} {
			if strings.Contains(name+string(object.Data), secret) || strings.Contains(name+"/", "/db/") {
				t.Errorf("%s gives away %q", name, secret)
			}
		}
	}
}

func TestANewLinkKeyOpensTheBucket(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	stranger := newStoredSite(t, p.s3, rig.NewKey(t))
	requireFailure(t, stranger.Try("backupd", "--key-file", stranger.Key, "--listen", stranger.Listen, "--store", storeURL), exitFailed, "no key in the key file opens")

	p.b.Stop()
	p.b.Key = stranger.Key
	p.b.Start()
	p.b.Kill()
	stranger.Start()
	requireRestores(t, stranger, "db/data", p.image)

	// A key that is added while the daemon runs opens it too.
	third := rig.NewKey(t)
	check(t, os.WriteFile(stranger.Key, append(must(os.ReadFile(stranger.Key)), must(os.ReadFile(third))...), 0o600))
	before := p.s3.Objects("site/keys")["site/keys"].Data
	stranger.Run("keys", "--reload")
	rig.Eventually(t, func() error {
		return unless(!bytes.Equal(p.s3.Objects("site/keys")["site/keys"].Data, before), "the keys are as they were")
	})
	p.b.Key = third
	requireRestores(t, p.another(), "db/data", p.image)
}

func TestAMissingOrAlteredObjectIsNamedAndNeverReadsAsZeroes(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, 2*mib, "--history", "0")
	p.b.Run("collect", "db")
	p.b.Run("scrub", "db")
	pack := p.largestPack()
	manifest := slices.Collect(maps.Keys(p.s3.Objects("site/groups/")))[0]
	sound := p.s3.Objects("")
	for _, damage := range []struct {
		name, words string
		do          func()
	}{
		{pack, "altered", func() { p.s3.Flip(pack, len(sound[pack].Data)/2) }},
		{pack, "cut short", func() { p.s3.Set(pack, sound[pack].Data[:100]) }},
		{pack, "missing", func() { check(t, p.s3.Delete(t.Context(), pack)) }},
		{manifest, "altered", func() { p.s3.Flip(manifest, 50) }},
	} {
		damage.do()
		requireFailure(t, p.b.Try("scrub", "db"), exitProblem, damage.name, damage.words)
		if damage.name == pack {
			p.awaitProblem(pack)
		}
		fresh, output := p.another(), filepath.Join(t.TempDir(), "image")
		requireFailure(t, fresh.Try("restore", "-o", output, "db/data"), exitFailed, damage.name, damage.words)
		if _, err := os.Stat(output); err == nil {
			t.Errorf("a restore that failed has left %s", output)
		}
		fresh.Kill()
		p.s3.Set(damage.name, sound[damage.name].Data)
	}
	p.b.Run("scrub", "db")
	p.b.Run("status", "--check")
}

func TestAStoreThatIsDownMakesTheMirrorLagAndLosesNothing(t *testing.T) {
	t.Parallel()
	const cache = 8 * mib
	p := newStoredPair(t, 32*mib, "--cache-size", bytesFlag(cache), "--history", "0")
	p.s3.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		s3mock.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
	})
	p.patch(0, noise(1, 32*mib))
	p.awaitProblem("SlowDown")
	requireFailure(t, p.b.Try("wait", "--stored", "--timeout", "200ms", "db"), exitFailed, "timed out", "SlowDown")
	if s := p.b.Group("db").Store; s.LagSeconds == 0 || s.PendingBytes == 0 {
		t.Errorf("the bucket does not seem to trail: %+v", s)
	}
	used := diskUse(p.b.Dir) - diskUse(filepath.Join(p.b.Dir, "groups", "db", "journal"))
	requireBetween(t, "the folder without its journal", used, cache/4, cache+mib)

	p.b.Kill()
	var requests atomic.Int64
	p.s3.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		switch requests.Add(1) % 7 {
		case 0:
			s3mock.Refuse(w, http.StatusInternalServerError, "InternalError")
		case 3: // it takes effect, and the reply is lost
			store.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		default:
			store.ServeHTTP(w, r)
		}
	})
	p.b.Start()
	p.store()
	requireRestores(t, p.another(), "db/data", p.image)
}

func TestDaemonsShareABucketAndOnlyOneOwnsAGroup(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	c := p.another()
	p.a.Run("vgcreate", "web", "--mirror", c.Listen)
	createVolume(p.a, "web", "files", mib)
	write(t, p.a, "web/files", 0, noise(1, mib))
	p.a.Wait("web")
	c.Run("wait", "--stored", "web")
	p.patch(0, noise(2, 64*kib))
	p.store()
	requireRestores(t, c, "db/data", p.image)
	requireRestores(t, p.b, "web/files", noise(1, mib))
	requireFailure(t, c.Try("vgremove", "-y", "db"), exitFailed, p.b.Dir, "--force")
	requireFailure(t, c.Try("collect", "db"), exitFailed, p.b.Dir)

	c.Run("promote", "--force", "db")
	promoted := bytes.Clone(p.image)
	p.patch(0, noise(3, 64*kib))
	p.a.Wait("db")
	requireFailure(t, p.b.Try("wait", "--stored", "db"), exitFailed, c.Dir, "taken the group over")
	p.b.Run("vgremove", "-y", "db")
	p.b.Kill()
	c.Run("scrub", "db")
	requireRestores(t, p.another(), "db/data", promoted)

	p.a.Kill()
	for _, group := range []string{"db", "web"} {
		c.Run("vgremove", "-y", group)
	}
	if names, _ := p.packs(); len(names) > 0 {
		t.Errorf("vgremove has left %v", names)
	}
	requireContains(t, p.another().Run("status"), "no groups")
}

func TestSmallWritesArePackedAndReadsChangeNothing(t *testing.T) {
	t.Parallel()
	const size, writes = 16 * mib, 500
	p := newStoredPair(t, size, "--cold-class", s3mock.ColdClass, "--hot-quota", "25%", "--history", "0", "--store-interval", "1h")
	tiers := rig.RunJSON[report.Store](p.b, "collect", "db")
	requireBetween(t, "the hot bytes", tiers.HotBytes, size/4-64*kib, size/4+64*kib)
	requireBetween(t, "the working set", tiers.WorkingSetBytes, size*9/10, size*11/10)
	objects := p.s3.Objects("")
	var cold int64
	for _, object := range objects {
		if object.Class == s3mock.ColdClass {
			cold += int64(len(object.Data))
		}
	}
	requireBetween(t, "the bytes in the cold class", cold, tiers.ColdBytes, tiers.ColdBytes+size/50)

	requireRestores(t, p.b, "db/data", p.image)
	p.b.Run("collect", "db")
	if after := p.s3.Objects(""); fmt.Sprint(slices.Sorted(maps.Keys(after))) != fmt.Sprint(slices.Sorted(maps.Keys(objects))) {
		t.Error("a read has changed the bucket")
	}

	client, before := p.a.Dial("db/data"), p.b.Group("db").Store
	for i := range int64(writes) {
		must(client.WriteAt(noise(uint64(i+1), blockSize), i*4*blockSize))
		check(t, client.Flush())
	}
	p.store()
	after := p.b.Group("db").Store
	if puts := after.Puts - before.Puts; puts > 10 {
		t.Errorf("%d writes took %d requests", writes, puts)
	}
	requireBetween(t, "the writes to cold data", after.ColdWriteBytes, writes*blockSize, writes*blockSize)
}

func TestASeedIsCarriedIntoTheBucket(t *testing.T) {
	t.Parallel()
	s3, key, image := s3mock.Start(t), rig.NewKey(t), noise(0, 8*mib)
	p := &storedPair{pair: connect(t, rig.NewSite(t, key), newStoredSite(t, s3, key)), s3: s3}
	p.b.Run("seed", "--from", newFile(t, image), "db/data")
	copy(image, noise(1, 64*kib))
	p.a.Run("vgcreate", "db")
	p.a.Run("lvcreate", "-n", "data", "--adopt", newFile(t, image), "db")
	p.a.Run("vgchange", "--add-mirror", p.link.Address, "db")
	p.store()
	requireBetween(t, "the bytes sent", p.mirror().SentBytes, 64*kib, mib)
	requireRestores(t, p.another(), "db/data", image)
}
