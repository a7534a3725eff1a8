package packaging

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/guest"
)

var tutorialCommand = regexp.MustCompile(`(?m)^([ab])# (.*)$`)

// followTutorial boots two hosts that have only Debian and the package. The host a runs
// the tutorial, its commands for b over SSH, and then the scripts in hosts/.
func followTutorial(t *testing.T, deb string) {
	system := cleanDebian(t)
	toB, toA := guest.NewCable(t)
	a := guest.New(t, guest.Config{System: system, Cable: toB, Timeout: 40 * time.Minute})
	b := guest.New(t, guest.Config{System: system, Cable: toA, Timeout: 80 * time.Minute})
	for _, host := range []*guest.Machine{a, b} {
		check(t, os.CopyFS(host.Shared, os.DirFS("hosts")))
		write(t, filepath.Join(host.Shared, filepath.Base(deb)), read(t, deb))
	}
	var tutorial strings.Builder
	for _, line := range tutorialCommand.FindAllStringSubmatch(read(t, checkout, "docs/tutorial.md"), -1) {
		fmt.Fprintf(&tutorial, "on %s %s\n", line[1], guest.Quote(line[2]))
	}

	b.Boot(". lib.sh; join 2; sleep infinity")
	console := a.Run(". lib.sh; join 1\n" + tutorial.String() + ". /shared/after-tutorial.sh")
	for _, shown := range []string{"b# cat /mnt/greeting\nwritten on a\n", "a# cat /srv/db/greeting\nwritten on a\nwritten on b\n", " streaming\n"} {
		if !strings.Contains(console, shown) {
			t.Errorf("the tutorial did not show %q", shown)
		}
	}
	a.Run(". lib.sh; join 1; . /shared/after-reboot.sh")
}

// cleanDebian returns the image that make-system.sh makes, which is kept for the next run.
func cleanDebian(t *testing.T) string {
	t.Helper()
	testtool.Need(t, "debootstrap", "mkfs.ext4")
	cache, err := os.UserCacheDir()
	check(t, err)
	recipe := sha256.Sum256([]byte(read(t, "make-system.sh")))
	image := filepath.Join(cache, "rmirror", fmt.Sprintf("debian-%x.img", recipe[:8]))
	if _, err := os.Stat(image); err == nil {
		return image
	}
	check(t, os.MkdirAll(filepath.Dir(image), 0o755))
	if os.Geteuid() == 0 {
		run(t, "./make-system.sh", image)
	} else {
		run(t, "sudo", "./make-system.sh", image)
	}
	return image
}
