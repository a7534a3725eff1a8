package guest

import (
	"crypto/sha256"
	"debug/elf"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

//go:embed init.sh
var initScript []byte

var (
	// bootModules are loaded before the job starts.
	bootModules = []string{"virtio_pci", "virtio_blk", "9pnet_virtio", "9p", "overlay"}
	// jobModules can be loaded by modprobe, or by the kernel when it needs one.
	jobModules = []string{"nbd", "dm_mod", "loop", "ext4", "xfs", "crc32c_generic", "sch_netem", "tcp_bbr", "drbd", "virtio_net"}
)

// image is a folder with a kernel, its initial RAM disk and its modules.
type image string

func (i image) kernel() string  { return filepath.Join(string(i), "kernel") }
func (i image) initrd() string  { return filepath.Join(string(i), "initrd") }
func (i image) modules() string { return filepath.Join(string(i), "lib", "modules") }

// cachedImage builds the image on first use, which downloads Debian's kernel.
func cachedImage() (image, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "rmirror", "guest")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	// The tests of several packages run side by side.
	lock, err := os.Open(cache)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}

	recipe := sha256.Sum256(fmt.Append(nil, initScript, bootModules, jobModules))
	finished := filepath.Join(cache, fmt.Sprintf("%x", recipe[:8]))
	if _, err := os.Stat(finished); !errors.Is(err, fs.ErrNotExist) {
		return image(finished), err
	}
	scratch := filepath.Join(cache, "scratch")
	if err := os.RemoveAll(scratch); err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	built, err := buildImage(scratch)
	if err != nil {
		return "", err
	}
	return image(finished), os.Rename(string(built), finished)
}

func buildImage(scratch string) (image, error) {
	unpacked, built := filepath.Join(scratch, "package"), image(filepath.Join(scratch, "image"))
	if err := os.MkdirAll(built.modules(), 0o755); err != nil {
		return "", err
	}
	version, err := unpackKernel(scratch, unpacked)
	if err != nil {
		return "", err
	}
	boot, err := moduleFiles(unpacked, version, bootModules)
	if err != nil {
		return "", err
	}
	if err := writeInitrd(built.initrd(), boot); err != nil {
		return "", err
	}
	if err := keepJobModules(unpacked, version, built); err != nil {
		return "", err
	}
	return built, os.Rename(filepath.Join(unpacked, "boot", "vmlinuz-"+version), built.kernel())
}

// unpackKernel fetches the kernel that Debian would install, without installing it.
func unpackKernel(scratch, unpacked string) (version string, err error) {
	depends, err := output(scratch, "apt-cache", "depends", "linux-image-amd64")
	match := regexp.MustCompile(`: (linux-image-(\d\S+))`).FindStringSubmatch(depends)
	if match == nil {
		return "", errors.Join(errors.New("apt does not know linux-image-amd64; guests need Debian on amd64, after apt-get update"), err)
	}
	if _, err := output(scratch, "apt-get", "download", "-qq", match[1]); err != nil {
		return "", err
	}
	archives, err := fs.Glob(os.DirFS(scratch), "*.deb")
	if len(archives) != 1 {
		return "", errors.Join(fmt.Errorf("apt-get downloaded %q, not one package", archives), err)
	}
	if _, err := output(scratch, "dpkg-deb", "-x", archives[0], unpacked); err != nil {
		return "", err
	}
	// From Debian 13 on the modules are under /usr, where depmod does not look.
	if err := os.Symlink("usr/lib", filepath.Join(unpacked, "lib")); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	_, err = output(scratch, "depmod", "-b", unpacked, match[2])
	return match[2], err
}

// moduleFiles lists the files of modules and of those they need, in the order to load them.
func moduleFiles(root, version string, modules []string) (files []string, err error) {
	plan, err := output(root, "modprobe", append([]string{"-d", root, "-S", version, "-C", os.DevNull, "--show-depends", "-a"}, modules...)...)
	for line := range strings.Lines(plan) {
		if file, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "); ok && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files, err
}

// keepJobModules puts the few modules that jobs use into the image, as the rest are large.
func keepJobModules(unpacked, version string, built image) error {
	files, err := moduleFiles(unpacked, version, jobModules)
	if err != nil {
		return err
	}
	for _, index := range []string{"modules.builtin", "modules.builtin.modinfo", "modules.order"} {
		files = append(files, filepath.Join(unpacked, "lib", "modules", version, index))
	}
	for _, file := range files {
		kept := filepath.Join(string(built), strings.TrimPrefix(file, unpacked))
		if err := errors.Join(os.MkdirAll(filepath.Dir(kept), 0o755), os.Rename(file, kept)); err != nil {
			return err
		}
	}
	_, err = output(unpacked, "depmod", "-b", string(built), version)
	return err
}

// staticBusybox returns the path of a busybox that runs without libraries.
func staticBusybox() (string, error) {
	path, err := exec.LookPath("busybox")
	if err != nil {
		return "", err
	}
	program, err := elf.Open(path)
	if err != nil {
		return "", err
	}
	defer program.Close()
	if program.Section(".interp") != nil {
		return "", fmt.Errorf("%s needs shared libraries; install busybox-static", path)
	}
	return path, nil
}

func output(dir, program string, arguments ...string) (string, error) {
	var complaints strings.Builder
	cmd := exec.Command(program, arguments...)
	cmd.Dir, cmd.Stderr = dir, &complaints
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", cmd, err, &complaints)
	}
	return string(text), nil
}
