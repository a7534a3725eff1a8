package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

const fstabGenerator = "/lib/systemd/system-generators/systemd-fstab-generator"

var fstabLine = regexp.MustCompile(`/dev/mapper/db-data /srv/db ext4 \S+ 0 2`)

func TestSystemdAcceptsTheUnitsAndTheManualsMount(t *testing.T) {
	testtool.Need(t, "systemd-analyze", fstabGenerator)
	fstab := fstabLine.FindString(read(t, checkout, "docs/devices.md"))
	if inTutorial := fstabLine.FindString(read(t, checkout, "docs/tutorial.md")); inTutorial != fstab {
		t.Errorf("the manual mounts in two ways:\n%s\n%s", fstab, inTutorial)
	}
	mount, complaints := planBoot(t, fstab)
	if complaints != "" {
		t.Errorf("systemd complains:\n%s", complaints)
	}
	if !strings.Contains(mount, "After=rmirror.service") || strings.Contains(mount, "Requires=rmirror.service") {
		t.Errorf("the mount must follow the daemon, and outlive its restart:\n%s", mount)
	}

	early := strings.Replace(fstab, "_netdev,nofail,", "", 1)
	if _, complaints := planBoot(t, early); !strings.Contains(complaints, "ordering cycle") {
		t.Errorf("systemd sees no cycle in %q, so it may see none at all:\n%s", early, complaints)
	}
}

// planBoot returns the unit that an fstab becomes, and systemd's objections to a boot with it.
func planBoot(t *testing.T, fstab string) (mount, complaints string) {
	t.Helper()
	dir := t.TempDir()
	sources, err := filepath.Abs(checkout + "/packaging/systemd")
	check(t, err)
	units, err := filepath.Glob(sources + "/rmirror*")
	check(t, err)
	installed := strings.NewReplacer("/usr/bin/rmirror", rig.Binary(), "/usr/lib/rmirror", sources)
	for _, unit := range units {
		check(t, os.WriteFile(filepath.Join(dir, filepath.Base(unit)), []byte(installed.Replace(read(t, unit))), 0o644))
	}
	write(t, dir+"/fstab", fstab+"\n")
	check(t, os.WriteFile(dir+"/boot.target", []byte("[Unit]\nWants=rmirror.service local-fs.target remote-fs.target srv-db.mount\n"), 0o644))

	complain := func(program string, arguments ...string) string {
		cmd := exec.Command(program, arguments...)
		cmd.Env = append(os.Environ(), "SYSTEMD_FSTAB="+dir+"/fstab", "SYSTEMD_UNIT_PATH="+dir+":", "SYSTEMD_PROC_CMDLINE=quiet", "SYSTEMD_LOG_TARGET=console")
		output, err := cmd.CombinedOutput()
		if err != nil {
			return string(output) + err.Error()
		}
		return string(output)
	}
	generated := complain(fstabGenerator, dir, dir, dir)
	return read(t, dir, "srv-db.mount"),
		generated + complain("systemd-analyze", "verify", "--man=no", "boot.target", "rmirror.service", "rmirror-verify@db.service", "rmirror-verify@db.timer")
}
