package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

func openExclusive(path string) (File, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	flags := os.O_RDWR
	switch stat.Mode().Type() {
	case fs.ModeDevice:
		flags |= os.O_EXCL
	case 0:
		if loop := loopDeviceOf(stat); loop != "" {
			return nil, fmt.Errorf("%s is in use behind %s; detach that with losetup first", path, loop)
		}
	default:
		return nil, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	file, err := os.OpenFile(path, flags, 0)
	if errors.Is(err, syscall.EBUSY) {
		if mount := mountOf(sysfsFolder(stat)); mount != "" {
			return nil, fmt.Errorf("%s is mounted at %s; unmount it first", path, mount)
		}
		return nil, fmt.Errorf("%s is in use: as swap, by RAID or device-mapper, or as another volume", path)
	}
	if err != nil {
		return nil, err
	}
	// udev takes a shared lock on a device while it probes, so only files are locked.
	if stat.Mode().IsRegular() && !tryLock(file) {
		file.Close()
		return nil, fmt.Errorf("%s is in use by another volume or program", path)
	}
	return osFile{file}, nil
}

// tryLock takes both kinds of lock, which ignore each other. QEMU uses the second.
func tryLock(file *os.File) bool {
	return !errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK) &&
		!errors.Is(unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}), syscall.EAGAIN)
}

func (f osFile) deviceInfo(stat fs.FileInfo) (info Info, err error) {
	if info.Size, err = f.Seek(0, io.SeekEnd); err != nil {
		return Info{}, err
	}
	info.Serial = serialOf(sysfsFolder(stat))
	return info, f.call("read the sector size of", func(fd int) error {
		sector, err := unix.IoctlGetUint32(fd, unix.BLKSSZGET)
		info.Sector = int(sector)
		return err
	})
}

func sysfsFolder(device fs.FileInfo) string {
	number := device.Sys().(*syscall.Stat_t).Rdev
	folder, _ := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(number), unix.Minor(number)))
	return folder
}

// attribute reads a file of sysfs, or returns "" if there is none.
func attribute(folder, name string) string {
	text, _ := os.ReadFile(filepath.Join(folder, name))
	return strings.TrimSpace(string(text))
}

func serialOf(folder string) string {
	if partition := attribute(folder, "partition"); partition != "" {
		if whole := serialOf(filepath.Dir(folder)); whole != "" {
			return whole + " partition " + partition
		}
		return ""
	}
	for _, name := range []string{"dm/uuid", "md/uuid", "wwid", "device/wwid", "serial"} {
		if serial := attribute(folder, name); serial != "" {
			return serial
		}
	}
	return ""
}

// mountOf returns where a device or one of its partitions is mounted, or "".
func mountOf(folder string) string {
	for line := range strings.Lines(attribute("/proc/self", "mountinfo")) {
		fields := strings.Fields(line)
		if len(fields) < 5 {
			continue
		}
		mounted, err := filepath.EvalSymlinks("/sys/dev/block/" + fields[2])
		if err == nil && (mounted == folder || filepath.Dir(mounted) == folder) {
			return strings.ReplaceAll(fields[4], `\040`, " ")
		}
	}
	return ""
}

func loopDeviceOf(file fs.FileInfo) string {
	loops, _ := filepath.Glob("/sys/block/loop*")
	for _, loop := range loops {
		if backing, err := os.Stat(attribute(loop, "loop/backing_file")); err == nil && os.SameFile(backing, file) {
			return "/dev/" + filepath.Base(loop)
		}
	}
	return ""
}
