package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"rmirror/internal/control"
	"rmirror/internal/keyring"
	"rmirror/internal/report"
	"rmirror/internal/s3mock"
	"rmirror/internal/store"
	"rmirror/test/rig"
)

// keygen returns a new key file, and the key's ID.
func keygen(t *testing.T, flags ...string) (path, id string) {
	path = filepath.Join(t.TempDir(), "key")
	runTool(t, rig.Binary(), append([]string{"keygen", path}, flags...)...)
	return path, must(keyring.ReadFile(path)).Entries[0].Key.ID()
}

// withCopyOf returns a site that has a key file of its own.
func withCopyOf(t *testing.T, key string) *rig.Site {
	own := filepath.Join(t.TempDir(), "key")
	check(t, os.WriteFile(own, must(os.ReadFile(key)), 0o600))
	return rig.NewSite(t, own)
}

func awaitLinks(t *testing.T, s *rig.Site, id string, links int) {
	t.Helper()
	rig.Eventually(t, func() error {
		list := must(control.Keys.Call(t.Context(), s.Dir, control.KeysRequest{}, control.Watcher{}))
		for _, key := range list.Keys {
			if key.ID == id && key.Links == links {
				return nil
			}
		}
		return unless(false, "wanted %d links under %s, and the keys are %+v", links, id, list.Keys)
	})
}

func TestAKeyIsRotatedUnderALinkThatNeverBreaks(t *testing.T) {
	t.Parallel()
	oldKey, oldID := keygen(t)
	p := connect(t, withCopyOf(t, oldKey), withCopyOf(t, oldKey)).withGroup(mib, "--ack", "disk")
	connection, l := p.b.Group("db").Primary, newLedger(t, mib, "db/data")
	stop := l.start(p.a, 5*time.Millisecond)

	for _, order := range [][]*rig.Site{{p.a, p.b}, {p.b, p.a}} {
		newKey, newID := keygen(t)
		order[0].Run("keys", "--add", newKey)
		requireFailure(t, order[0].Try("keys", "--retire", oldID), exitFailed, "db", "add the new key on each first")
		order[1].Run("keys", "--add", newKey)
		for _, s := range order {
			awaitLinks(t, s, newID, 1)
			requireContains(t, s.Run("keys", "--retire", oldID), "retired", "needed by db")
			l.awaitWrites(2)
		}
		oldID = newID
	}
	check(t, stop())
	p.a.Wait("db")
	l.requireAllOn(p.b)
	if now := p.b.Group("db").Primary; now != connection {
		t.Errorf("the link from %q was replaced by one from %q", connection, now)
	}

	p.b.Stop()
	p.b.Start()
	awaitLinks(t, p.b, oldID, 1)
	late := rig.StartSite(t, oldKey)
	late.Run("vgcreate", "--mirror", p.b.Listen, "other")
	awaitFailure(t, late, "other", "different keys")
}

func TestTheLastKeyToAnObjectStoreIsNotRetired(t *testing.T) {
	t.Parallel()
	own, ownID := keygen(t)
	confined, _ := keygen(t, "--groups", "db")
	s := newStoredSite(t, s3mock.Start(t), own)
	s.Start()
	s.Run("keys", "--add", confined)
	requireFailure(t, s.Try("keys", "--retire", ownID, "--force"), exitFailed, "only key that opens the object store")

	s.Run("keys", "--add", rig.NewKey(t))
	requireContains(t, s.Try("keys", "--retire", ownID).Stderr, "Renew the copy of "+own)
	s.Kill()
	s.Start()
}

func awaitFailure(t *testing.T, s *rig.Site, group, reason string) {
	t.Helper()
	rig.Eventually(t, func() error {
		m := s.Group(group).Mirrors[0]
		return unless(m.State == report.Failed && strings.Contains(m.Reason, reason), "wanted a failure with %q, and the mirror is %+v", reason, m)
	})
}

func TestEachPrimarysKeyReachesOnlyItsOwnGroups(t *testing.T) {
	t.Parallel()
	vaultKey := rig.NewKey(t)
	backup := withCopyOf(t, vaultKey)
	backup.Start()
	alphaKey, alphaID := keygen(t, "--name", "alpha", "--groups", "db, alpha-*")
	betaKey, _ := keygen(t) // beta's own copy sets no limit
	backup.Run("keys", "--add", alphaKey)
	requireContains(t, backup.Run("keys", "--add", betaKey, "--name", "beta", "--groups", "web"), "alpha", "db,alpha-*", "beta")
	p := &pair{t: t, a: rig.StartSite(t, alphaKey), b: backup, link: rig.NewLink(t, backup.Listen, rig.Shape{})}
	p.withGroup(mib)
	image := noise(1, mib)
	write(t, p.a, "db/data", 0, image)
	p.requireMirrored(image)
	p.a.Run("vgcreate", "--mirror", backup.Listen, "web")
	awaitFailure(t, p.a, "web", "no key of this site reaches")

	// Beta gets all that alpha knows of db but its key, and is not told which groups exist.
	p.a.Stop()
	beta := rig.NewSite(t, betaKey)
	runTool(t, "cp", "-a", "--sparse=always", p.a.Dir, beta.Dir)
	beta.Start()
	write(t, beta, "db/data", 0, noise(2, mib))
	beta.Run("vgcreate", "--mirror", backup.Listen, "alpha-new")
	awaitFailure(t, beta, "db", "does not let this key reach the group db")
	awaitFailure(t, beta, "alpha-new", "does not let this key reach the group alpha-new")
	beta.Wait("web")
	requireRestores(t, backup, "db/data", image)
	if groups := rig.RunJSON[report.Status](backup, "status").Groups; len(groups) != 2 {
		t.Errorf("the backup site has %+v", groups)
	}
	beta.Stop()

	// The backup site relays with its own key, and dials alpha with alpha's.
	p.a.Start()
	p.settle()
	vault := rig.StartSite(t, vaultKey)
	backup.Run("vgchange", "--add-mirror", vault.Listen, "db")
	rig.Eventually(t, func() error { return unless(vault.Group("db").Point > 0, "nothing is relayed") })
	requireRestores(t, vault, "db/data", image)
	backup.Run("vgchange", "--remove-mirror", vault.Listen, "db")
	p.settle()
	p.a.Run("switchover", "--to", p.link.Address, "db")
	awaitRole(t, backup, store.Primary)
	patch(t, backup, image, 0, noise(3, blockSize))
	backup.Wait("db")
	requireRestores(t, p.a, "db/data", image)

	backup.Run("keys", "--retire", alphaID, "--force")
	awaitFailure(t, backup, "db", "different keys")
}

func TestAHangupReadsAnEditedKeyFileAndABadOneChangesNothing(t *testing.T) {
	t.Parallel()
	key, _ := keygen(t)
	p := connect(t, withCopyOf(t, key), withCopyOf(t, key)).withGroup(mib)
	line := strings.TrimSpace(string(must(os.ReadFile(key))))
	edit := func(text string) {
		check(t, os.WriteFile(p.b.Key, must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(text))), 0o600))
		check(t, syscall.Kill(p.b.Pid(), syscall.SIGHUP))
	}

	edit("# ours\r\n" + line + " group=db\r\n")
	rig.Eventually(t, func() error { return unless(strings.Contains(p.b.Log(), "reloading failed"), "nothing is logged") })
	requireFailure(t, p.b.Try("keys", "--reload"), exitFailed, "keeps its present keys", "line 2", "groups=LIST")
	write(t, p.a, "db/data", 0, noise(1, blockSize))
	p.settle()

	edit(line + " groups = web\r\n")
	p.awaitState(report.Failed, "does not let this key reach")
	edit("\r\n  " + line + "  \r\n\r\n")
	p.settle()
	if strings.Contains(p.b.Log()+p.b.Run("keys", "--json"), line[len(line)-16:]) {
		t.Error("the key was printed")
	}
}
