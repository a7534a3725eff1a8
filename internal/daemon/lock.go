package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"rmirror/internal/control"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
)

// lockPatience is how long a daemon that is stopping, or has been killed, gets to let go.
const lockPatience, lockRetry = 5 * time.Second, 20 * time.Millisecond

var errLocked = errors.New("locked")

// lock locks the folder itself, which works on a full or read-only disk too.
func lock(dir string, how int) (unlock func(), err error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), how|unix.LOCK_NB); err != nil {
		folder.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, errLocked
		}
		return nil, fmt.Errorf("locking %s: %w", dir, err)
	}
	return func() { folder.Close() }, nil
}

// MakeDir makes a site's folder, if it is missing.
func MakeDir(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("making the state folder: %w", err)
	}
	_ = disk.OS{}.SyncDir(filepath.Dir(dir)) // the parent may not be ours to read
	return nil
}

func lockForDaemon(ctx context.Context, dir string) (unlock func(), err error) {
	if err := MakeDir(dir); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	for {
		if unlock, err = lock(dir, unix.LOCK_EX); !errors.Is(err, errLocked) {
			return unlock, err
		}
		if _, err := control.Status.Call(ctx, dir, control.Nothing{}, control.Watcher{}); err == nil {
			return nil, fmt.Errorf("another daemon is already running in %s; stop it, or use another --dir", dir)
		}
		if monitor.Sleep(ctx, lockRetry) != nil {
			return nil, fmt.Errorf("%s is in use by another daemon or a restore; wait for that to end", dir)
		}
	}
}
