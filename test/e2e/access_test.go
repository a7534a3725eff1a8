package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/nbd"
	"rmirror/internal/report"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

func addressesOf(s *rig.Site) report.Status { return rig.RunJSON[report.Status](s, "status") }

func TestRealClientsUseNBDOverTLSAndNoOthersDo(t *testing.T) {
	t.Parallel()
	testtool.Need(t, "nbdcopy", "nbdinfo", "qemu-img")
	a := rig.NewSite(t, rig.NewKey(t))
	ours, theirs := filepath.Join(t.TempDir(), "ours"), filepath.Join(t.TempDir(), "theirs")
	a.Run("certgen", "--host", "127.0.0.1", "--host", "storage.example", ours)
	a.Run("certgen", "--host", "127.0.0.1", theirs)
	requireFailure(t, a.Try("certgen", "--host", "b", ours), exitFailed, "never overwritten")
	a.Flags = []string{"--nbd", "127.0.0.1:0", "--nbd-tls", ours + "/server"}
	a.Start()
	a.Run("vgcreate", "db")
	createVolume(a, "db", "data", 4*mib)
	address := addressesOf(a).NBD
	// libnbd's programs read certificates only from the folder that a URI names.
	uri := func(dir string) string { return "nbds://" + address + "/db/data?tls-certificates=" + dir + "/client" }

	image, copied := noise(1, 4*mib), filepath.Join(t.TempDir(), "copy")
	runTool(t, "nbdcopy", "--flush", newFile(t, image), uri(ours))
	requireServes(t, a, image)
	host, port, _ := strings.Cut(address, ":")
	runTool(t, "qemu-img", "convert", "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+ours+"/client",
		"--image-opts", "driver=nbd,host="+host+",port="+port+",export=db/data,tls-creds=tls", "-O", "raw", copied)
	requireSame(t, "QEMU's copy", must(os.ReadFile(copied)), image)

	if _, err := nbd.Dial("tcp", address, "db/data"); err == nil || !strings.Contains(err.Error(), "needs TLS") {
		t.Errorf("a client without TLS got %v", err)
	}
	refused := func(dir string) {
		t.Helper()
		if output, err := exec.Command("nbdinfo", "--size", uri(dir)).CombinedOutput(); err == nil {
			t.Errorf("a client with another authority's certificate got %s", output)
		}
	}
	check(t, os.Rename(theirs+"/client/ca-cert.pem", theirs+"/ca-cert.pem"))
	check(t, os.Link(ours+"/client/ca-cert.pem", theirs+"/client/ca-cert.pem")) // so that it is the server that refuses
	refused(theirs)

	check(t, os.Rename(theirs+"/ca-cert.pem", ours+"/server/ca-cert.pem"))
	a.Run("keys", "--reload")
	runTool(t, "nbdinfo", "--size", uri(theirs))
	refused(ours)
}

func TestAccessFlagsThatWouldExposeOrMisleadAreRefused(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t, rig.NewKey(t))
	for flags, want := range map[string]string{
		"--nbd :0":         "--nbd-tls",
		"--nbd-tls /certs": "needs --nbd",
		"--nbd 127.0.0.1:0 --nbd-tls x --nbd-insecure": "contradict",
		"--http-host a":             "needs --http",
		"--http :0 --http-host a:1": "without a port",
		"--http http://localhost/":  "is no address",
		"--log-format xml":          "text, json",
	} {
		requireFailure(t, a.Try(append([]string{"serve", "--key-file", a.Key}, strings.Fields(flags)...)...), exitUsage, want)
	}
	requireFailure(t, a.Try("serve", "--key-file", a.Key, "--nbd", "127.0.0.1:0", "--nbd-tls", t.TempDir()), exitFailed, "ca-cert.pem", "certgen")
}

func TestSocketsAndStateArePrivateWhateverTheUmask(t *testing.T) {
	t.Parallel()
	a, b := newSites(t)
	daemon := exec.Command("sh", "-c", `umask 0; exec "$@"`, "sh", rig.Binary(), "--dir", a.Dir, "serve", "--key-file", a.Key)
	check(t, daemon.Start())
	defer interrupt(t, daemon)
	rig.Eventually(t, func() error { return unless(a.Try("status").Status == 0, "the daemon does not answer") })
	b.Start()
	p := (&pair{t: t, a: a, b: b, link: rig.NewLink(t, b.Listen, rig.Shape{})}).withGroup(mib)
	write(t, a, "db/data", 0, noise(1, mib))
	p.settle()

	var seen []string
	for _, dir := range []string{a.Dir, b.Dir} {
		_ = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.Mode()&0o077 != 0 { // files come and go
				t.Errorf("%s has the mode %v", path, info.Mode())
			}
			seen = append(seen, path)
			return nil
		})
	}
	requireContains(t, strings.Join(seen, " "), "nbd.sock", "control.sock", "journal", ".img")
}

func TestAKeyFileOrFolderThatIsOpenToOthersIsLogged(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t, rig.NewKey(t))
	check(t, os.Mkdir(a.Dir, 0o700))
	check(t, os.Chmod(a.Dir, 0o777))
	check(t, os.Chmod(a.Key, 0o644))
	a.Start()
	requireContains(t, a.Log(), "chmod 600", a.Key, "chmod go-w")
}
