package devmapper

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// udevTimeout bounds a wait for udev, which may be running without the rules for
// device-mapper. The node does not depend on it.
const udevTimeout = 5 * time.Second

// awaitUdev waits until udev, if it runs, has linked the device or has forgotten
// it. Otherwise a late event could take away the link of a new device of that name.
func (d Device) awaitUdev(linked bool) {
	if _, err := os.Stat("/run/udev/control"); err != nil {
		return
	}
	for deadline := time.Now().Add(udevTimeout); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		record, _ := os.ReadFile("/run/udev/data/b" + formatNumber(d.Number)) // no record lists no link
		if strings.Contains(string(record), "S:mapper/"+d.Name+"\n") == linked {
			return
		}
	}
}

// makeNode makes the same link that udev would, so either may come first.
func (d Device) makeNode() error {
	path := Path(d.Name)
	if isDevice(path, d.Number) {
		return nil
	}
	err := removeNode(path)
	if err != nil {
		return err
	}
	if kernelName := fmt.Sprintf("dm-%d", unix.Minor(d.Number)); isDevice("/dev/"+kernelName, d.Number) {
		err = os.Symlink("../"+kernelName, path)
	} else {
		err = unix.Mknod(path, unix.S_IFBLK|0o600, int(d.Number)) // /dev is no devtmpfs
	}
	if err != nil && !isDevice(path, d.Number) {
		return fmt.Errorf("make %s: %w", path, err)
	}
	return nil
}

// RemoveStaleNode removes the node of a name that no device has.
func RemoveStaleNode(name string) error {
	if _, err := ByName(name); !errors.Is(err, ErrNotFound) {
		return err
	}
	return removeNode(Path(name))
}

// removeNode removes a link or a block device, and leaves anything else.
func removeNode(path string) error {
	info, err := os.Lstat(path)
	if err == nil && (info.Mode().Type() == fs.ModeSymlink || info.Mode().Type() == fs.ModeDevice) {
		err = os.Remove(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func isDevice(path string, number uint64) bool {
	var stat unix.Stat_t
	return unix.Stat(path, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFBLK && stat.Rdev == number
}
