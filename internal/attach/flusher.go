package attach

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// restartedVariable holds the ID of a process that BecomeIOFlusher has restarted.
const restartedVariable = "RMIRROR_IO_FLUSHER"

// BecomeIOFlusher tells the kernel that this process is on the way of its writes.
// The kernel then does not make it wait, when memory is short, for writes that
// only it can finish.
//
// The setting is per thread. New threads inherit it, but a program that uses cgo
// cannot reach its existing ones. So BecomeIOFlusher sets it on one thread and
// executes the program again, with the same process ID and arguments, and returns
// nil when that program calls it. Call it before doing anything that must not
// happen twice.
//
// Without CAP_SYS_RESOURCE it returns an error that is fs.ErrPermission.
func BecomeIOFlusher() error {
	pid := strconv.Itoa(os.Getpid())
	if isIOFlusher() {
		return os.Unsetenv(restartedVariable)
	}
	if os.Getenv(restartedVariable) == pid {
		return errors.New("become an I/O flusher: the kernel did not keep the setting")
	}
	program, err := os.Executable()
	if err != nil {
		return fmt.Errorf("become an I/O flusher: %w", err)
	}

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("become an I/O flusher: %w", err)
	}
	err = syscall.Exec(program, os.Args, append([]string{restartedVariable + "=" + pid}, os.Environ()...))
	return errors.Join(fmt.Errorf("become an I/O flusher: restart %s: %w", program, err), unix.Prctl(unix.PR_SET_IO_FLUSHER, 0, 0, 0, 0))
}

func isIOFlusher() bool {
	set, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0)
	return err == nil && set == 1
}
