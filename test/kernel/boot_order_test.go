package kernel

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/testtool"
)

const fstabGenerator = "/lib/systemd/system-generators/systemd-fstab-generator"

func TestTheManualsMountComesAfterTheDaemonWithoutACycle(t *testing.T) {
	testtool.Need(t, "systemd-analyze", fstabGenerator)
	fstab := example(t, "fstab")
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
	for name, content := range map[string]string{
		"fstab":           fstab,
		"rmirror.service": strings.Replace(example(t, "ini"), "/usr/local/bin/rmirror", "/bin/true", 1),
		"boot.target":     "[Unit]\nWants=rmirror.service local-fs.target remote-fs.target srv-db.mount\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	run := func(program string, arguments ...string) string {
		cmd := exec.Command(program, arguments...)
		cmd.Env = append(os.Environ(), "SYSTEMD_FSTAB="+dir+"/fstab", "SYSTEMD_UNIT_PATH="+dir+":", "SYSTEMD_PROC_CMDLINE=quiet", "SYSTEMD_LOG_TARGET=console")
		output, err := cmd.CombinedOutput()
		if err != nil {
			return string(output) + err.Error()
		}
		return string(output)
	}
	generated := run(fstabGenerator, dir, dir, dir)
	unit, err := os.ReadFile(filepath.Join(dir, "srv-db.mount"))
	if err != nil {
		t.Fatal(err, generated)
	}
	return string(unit), run("systemd-analyze", "verify", "--man=no", "boot.target")
}

// example returns the manual's block of code in a language.
func example(t *testing.T, language string) string {
	t.Helper()
	manual, err := os.ReadFile("../../docs/devices.md")
	_, rest, _ := strings.Cut(string(manual), "```"+language+"\n")
	code, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("the manual has no %s block (%v)", language, err)
	}
	return code
}
