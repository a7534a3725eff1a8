package devmapper

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	controlPath = "/dev/mapper/control"
	// driverPath exists while the kernel has the driver.
	driverPath = "/sys/class/misc/device-mapper"

	// primarySource, in an event's cookie, tells udev's rules that the event
	// comes from the device's owner, and that the device is ready.
	primarySource = 0x0040 << 16
)

// Loaded reports whether the kernel has the driver.
func Loaded() bool {
	_, err := os.Stat(driverPath)
	return err == nil
}

// message is the argument and the result of every ioctl, as in <linux/dm-ioctl.h>,
// with room for a table of one target.
type message struct {
	unix.DmIoctl
	target     unix.DmTargetSpec
	parameters [256]byte
}

func newMessage(name, uuid string) *message {
	m := new(message)
	copy(m.Name[:len(m.Name)-1], name)
	copy(m.Uuid[:len(m.Uuid)-1], uuid)
	return m
}

func (m *message) call(request uintptr) error {
	control, err := os.OpenFile(controlPath, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer control.Close()
	m.Version = [3]uint32{unix.DM_VERSION_MAJOR, 0, 0}
	m.Data_size, m.Data_start = uint32(unsafe.Sizeof(*m)), uint32(unsafe.Offsetof(m.target))
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, control.Fd(), request, uintptr(unsafe.Pointer(m))); errno != 0 {
		return errno
	}
	return nil
}

func (m *message) setTable(table Linear) {
	m.Target_count = 1
	m.target.Length = uint64(table.Size / sectorSize)
	copy(m.target.Target_type[:], "linear")
	copy(m.parameters[:], formatNumber(table.Device)+" 0")
}

// table returns the zero Linear for any table that setTable would not have made.
func (m *message) table() Linear {
	number, atStart := strings.CutSuffix(unix.ByteSliceToString(m.parameters[:]), " 0")
	device, ok := parseNumber(number)
	if m.Target_count != 1 || unix.ByteSliceToString(m.target.Target_type[:]) != "linear" || !atStart || !ok {
		return Linear{}
	}
	return Linear{Device: device, Size: int64(m.target.Length) * sectorSize}
}

func formatNumber(device uint64) string {
	return fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device))
}

func parseNumber(text string) (device uint64, ok bool) {
	majorText, minorText, _ := strings.Cut(text, ":")
	major, majorErr := strconv.ParseUint(majorText, 10, 32)
	minor, minorErr := strconv.ParseUint(minorText, 10, 32)
	return unix.Mkdev(uint32(major), uint32(minor)), majorErr == nil && minorErr == nil
}
