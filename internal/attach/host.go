package attach

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"golang.org/x/sys/unix"

	"rmirror/internal/devmapper"
	"rmirror/internal/kernelnbd"
)

const modprobeTimeout = time.Minute

// prepareHost checks that this process may make devices, and loads the drivers.
func prepareHost() error {
	if err := checkPrivilege(); err != nil {
		return err
	}
	if err := loadModule("nbd", kernelnbd.Loaded); err != nil {
		return err
	}
	return loadModule("dm-mod", devmapper.Loaded)
}

func checkPrivilege() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read this process's capabilities: %w", err)
	}
	if sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) == 0 {
		return errors.New("block devices need a daemon that runs as root, with CAP_SYS_ADMIN; restart it so, or use the volume's NBD address")
	}
	return nil
}

func loadModule(name string, loaded func() bool) error {
	if loaded() {
		return nil
	}
	modprobe, err := exec.LookPath("modprobe")
	if err != nil {
		modprobe = "/sbin/modprobe"
	}
	ctx, cancel := context.WithTimeout(context.Background(), modprobeTimeout)
	defer cancel()
	_ = exec.CommandContext(ctx, modprobe, name).Run() // only the outcome counts
	if !loaded() {
		return fmt.Errorf("the kernel module %s is missing; run `modprobe %[1]s` on the host to see why, and install this kernel's modules if need be", name)
	}
	return nil
}
