package e2e

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"rmirror/internal/s3mock"
	"rmirror/test/rig"
)

func tryStore(s *rig.Site, flags ...string) rig.Result {
	return s.Try(append([]string{"backupd", "--key-file", s.Key, "--listen", s.Listen}, flags...)...)
}

func TestAStoreThatCannotServeIsNamedAtStartUp(t *testing.T) {
	t.Parallel()
	var strayed atomic.Int64
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strayed.Add(1) }))
	defer elsewhere.Close()
	without := func(header string) s3mock.Interceptor {
		return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			r.Header.Del(header)
			store.ServeHTTP(w, r)
		}
	}
	for _, c := range []struct {
		words      string
		flags, env []string
		intercept  s3mock.Interceptor
	}{
		{words: "the bucket absent does not exist", flags: []string{"--store", "s3://absent"}},
		{words: "refuses the credentials", env: []string{"AWS_ACCESS_KEY_ID=other"}},
		{words: "there are no credentials", env: []string{"AWS_ACCESS_KEY_ID=", "AWS_ACCESS_KEY="}},
		{words: "storage class FROZEN is unknown", flags: []string{"--cold-class", "FROZEN"}},
		{words: "storage class FAST is unknown", flags: []string{"--hot-class", "FAST"}},
		{words: "ignores conditional writes", intercept: without("If-Match")},
		{words: "ignores conditional writes", intercept: without("If-None-Match")},
		{words: "does not read back a range", intercept: without("Range")},
		{words: "never followed", intercept: func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			http.Redirect(w, r, elsewhere.URL+r.URL.Path, http.StatusTemporaryRedirect)
		}},
	} {
		s3 := s3mock.Start(t)
		s3.Intercept(c.intercept)
		s := newStoredSite(t, s3, rig.NewKey(t))
		s.Env = append(s.Env, c.env...)
		requireFailure(t, tryStore(s, append(s.Flags, c.flags...)...), exitFailed, c.words)
		if left := s3.Objects(""); len(left) > 0 {
			t.Errorf("%s: %d objects are left", c.words, len(left))
		}
	}
	if strayed.Load() > 0 {
		t.Error("a request went to another address")
	}
}

func TestWrongStoreFlagsAreRefused(t *testing.T) {
	t.Parallel()
	s := newStoredSite(t, s3mock.Start(t), rig.NewKey(t))
	for flags, words := range map[string]string{
		"--store backups":                            "s3://BUCKET/PREFIX",
		"--store s3://backups/a/../b":                "a prefix has",
		"--cold-class COLD":                          "--cold-class needs --store",
		"--store s3://backups --cold-class STANDARD": "name another",
		"--store s3://backups --hot-quota 6":         "neither a share",
		"--store s3://backups --hot-quota NaN%":      "neither a share",
		"--store s3://backups --hot-quota 101%":      "neither a share",
		"--store s3://backups --cache-size 1M":       "between 8",
		"--store s3://backups --store-interval 2h":   "between 100ms",
	} {
		requireFailure(t, tryStore(s, strings.Fields(flags)...), exitUsage, words)
	}
}

func TestAFolderIsTiedToItsStore(t *testing.T) {
	t.Parallel()
	p := newStoredPair(t, mib)
	requireFailure(t, p.a.Try("wait", "--stored", "db"), exitFailed, "own disk", "--store")
	requireFailure(t, p.a.Try("scrub", "db"), exitFailed, "no --store")
	requireFailure(t, p.b.Try("scrub", "other"), exitFailed, "no group named")
	p.b.Stop()
	requireFailure(t, tryStore(p.b, "--store", storeURL+"2"), exitFailed, "not the store that this site's groups are in")

	flags := p.b.Flags
	p.b.Flags = nil
	p.b.Start()
	p.awaitProblem("start the daemon with --store")
	requireFailure(t, p.b.Try("vgremove", "-y", "db"), exitFailed, "--store", "--force")
	p.b.Stop()

	check(t, p.s3.Delete(t.Context(), "site/keys"))
	requireFailure(t, tryStore(newStoredSite(t, p.s3, p.b.Key), flags...), exitFailed, "site/keys is missing")
	p.b.Flags = flags
	p.b.Start()
	requireRestores(t, p.another(), "db/data", p.image)
}

func TestTheMetadataServiceIsAskedOnlyOnRequest(t *testing.T) {
	t.Parallel()
	s3 := s3mock.Start(t)
	var asked atomic.Int64
	s3.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		switch path, isMetadata := strings.CutPrefix(r.URL.Path, "/latest/"); {
		case !isMetadata:
			store.ServeHTTP(w, r)
		case asked.Add(1) > 0 && strings.HasSuffix(path, "/backup-role"):
			_ = json.NewEncoder(w).Encode(struct {
				Code, AccessKeyID, SecretAccessKey string
				Expiration                         time.Time
			}{"Success", s3mock.AccessKey, "secret", time.Now().Add(time.Hour)})
		default: // the session's token, and the list of roles
			_, _ = io.WriteString(w, "backup-role")
		}
	})
	s := newStoredSite(t, s3, rig.NewKey(t))
	s.Env = append(s.Env, "AWS_ACCESS_KEY_ID=", "AWS_ACCESS_KEY=")
	requireFailure(t, tryStore(s, s.Flags...), exitFailed, "--instance-credentials")
	if asked.Load() > 0 {
		t.Fatal("it was asked without the flag")
	}
	s.Flags = append(s.Flags, "--instance-credentials")
	if s.Start(); asked.Load() == 0 {
		t.Fatal("it was not asked")
	}
}
