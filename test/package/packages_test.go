package packaging

import (
	"debug/elf"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/testtool"
)

func TestThePackages(t *testing.T) {
	if os.Getenv("RMIRROR_TEST_LONG") != "1" {
		t.Skip("runs only with RMIRROR_TEST_LONG=1")
	}
	testtool.Need(t, "make", "dpkg-deb", "rpm")
	dist := t.TempDir()
	run(t, "make", "-C", checkout, "package", "VERSION=v1.2.3-rc.1", "DIST="+dist)

	for architecture, name := range map[elf.Machine]struct{ deb, rpm string }{elf.EM_X86_64: {"amd64", "x86_64"}, elf.EM_AARCH64: {"arm64", "aarch64"}} {
		t.Run("hold a static program and all else for "+name.deb, func(t *testing.T) {
			deb := filepath.Join(dist, "rmirror_1.2.3~rc.1-1_"+name.deb+".deb")
			rpm := filepath.Join(dist, "rmirror-1.2.3~rc.1-1."+name.rpm+".rpm")
			checkContents(t, strings.ReplaceAll(run(t, "dpkg-deb", "--contents", deb), " ./", "\n/"), "/usr/share/zsh/vendor-completions/_rmirror")
			checkContents(t, "\n"+run(t, "rpm", "--query", "--list", "--package", rpm), "/usr/share/zsh/site-functions/_rmirror")
			if kept := run(t, "dpkg-deb", "--info", deb, "conffiles") + run(t, "rpm", "--query", "--configfiles", "--package", rpm); strings.Count(kept, "/etc/rmirror/rmirror.conf") != 2 {
				t.Errorf("an upgrade would overwrite the configuration file, as it keeps only:\n%s", kept)
			}
			root := t.TempDir()
			run(t, "dpkg-deb", "--extract", deb, root)
			checkStatic(t, filepath.Join(root, "usr/bin/rmirror"), architecture)
			checkStatic(t, filepath.Join(dist, "rmirror-linux-"+name.deb), architecture)
		})
	}
	t.Run("take two clean hosts through the tutorial, an upgrade and a reboot", func(t *testing.T) {
		followTutorial(t, filepath.Join(dist, "rmirror_1.2.3~rc.1-1_amd64.deb"))
	})
}

func checkContents(t *testing.T, listing, zshCompletion string) {
	t.Helper()
	for _, path := range []string{
		"/usr/bin/rmirror", "/usr/lib/rmirror/unmount-volumes", "/usr/lib/systemd/system/rmirror.service",
		"/usr/lib/systemd/system/rmirror-verify@.timer", "/usr/share/man/man5/rmirror.conf.5.gz", "/usr/share/man/man8/rmirror-vgcreate.8.gz",
		"/usr/share/bash-completion/completions/rmirror", "/usr/share/fish/vendor_completions.d/rmirror.fish", zshCompletion,
		"/usr/share/doc/rmirror/docs/tutorial.md", "/usr/share/rmirror/prometheus/alerts.yml",
	} {
		if !strings.Contains(listing, "\n"+path+"\n") {
			t.Errorf("%s is not among:\n%s", path, listing)
		}
	}
}

func checkStatic(t *testing.T, path string, architecture elf.Machine) {
	t.Helper()
	program, err := elf.Open(path)
	check(t, err)
	defer program.Close()
	if dynamic := program.Section(".interp") != nil; dynamic || program.Machine != architecture {
		t.Errorf("%s is for %v, and needs libraries: %v", path, program.Machine, dynamic)
	}
}
