//go:build bench

package bench

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/nbd"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

// serveFile runs nbdkit on a socket that is handed to it, so that no port is guessed.
func serveFile(t testing.TB, network, address, path string) (pid int, listening string) {
	t.Helper()
	testtool.Need(t, "nbdkit")
	listener := must(net.Listen(network, address))(t)
	t.Cleanup(func() { listener.Close() })
	socket := must(listener.(interface{ File() (*os.File, error) }).File())(t)
	defer socket.Close()
	command := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec nbdkit file "$0"`, path)
	command.ExtraFiles = []*os.File{socket}
	return startProcess(t, command), listener.Addr().String()
}

func dial(t testing.TB, network, address, export string) *nbd.Client {
	t.Helper()
	client := must(nbd.Dial(network, address, export))(t)
	t.Cleanup(func() { client.Close() })
	return client
}

// startNbdkit serves a file, and mirrors nothing.
func startNbdkit(t testing.TB, first content) *system {
	t.Helper()
	folder := rig.TempDir(t)
	pid, socket := serveFile(t, "unix", filepath.Join(folder, "nbd.sock"), first.file(t, folder, "image"))
	return &system{uris: []string{"nbd+unix:///?socket=" + socket}, client: dial(t, "unix", socket, ""), pids: []int{pid}, folders: []string{folder}}
}

// startQEMU serves a file with qemu-storage-daemon, which mirrors it in the background
// to an nbdkit over TCP. Both files start equal, so the job has only new writes to copy.
func startQEMU(t testing.TB, first content, shape *rig.Shape) *system {
	t.Helper()
	testtool.Need(t, "qemu-storage-daemon")
	folder := rig.TempDir(t)
	source, target := first.file(t, folder, "source"), first.file(t, folder, "target")
	socket, monitorSocket := filepath.Join(folder, "nbd.sock"), filepath.Join(folder, "qmp.sock")
	s := &system{uris: []string{"nbd+unix:///disk?socket=" + socket}, folders: []string{folder}, mirrorImage: func() string { return target }}

	targetPid, targetAddress := serveFile(t, "tcp", "127.0.0.1:0", target)
	host, port, err := net.SplitHostPort(s.route(t, targetAddress, shape))
	check(t, err)
	s.pids = []int{targetPid, startProcess(t, exec.Command("qemu-storage-daemon",
		"--blockdev", "driver=file,node-name=file,discard=unmap,filename="+source,
		"--blockdev", "driver=raw,node-name=source,discard=unmap,file=file",
		"--blockdev", fmt.Sprintf("driver=nbd,node-name=target,discard=unmap,server.type=inet,server.host=%s,server.port=%s", host, port),
		"--nbd-server", "addr.type=unix,addr.path="+socket,
		"--export", "type=nbd,id=disk,name=disk,node-name=source,writable=on",
		"--chardev", "socket,id=qmp,server=on,wait=off,path="+monitorSocket, "--monitor", "chardev=qmp"))}

	monitor := dialMonitor(t, monitorSocket)
	monitor.run("blockdev-mirror", object{"job-id": "mirror", "device": "source", "target": "target", "sync": "none", "granularity": block.Size}, "BLOCK_JOB_READY")
	s.client = dial(t, "unix", socket, "disk")
	flusher := dial(t, "tcp", targetAddress, "")
	// Cancelling a job that is ready wakes it at once, and it completes when it has
	// copied everything. It leaves the target unflushed.
	s.protect = func() {
		monitor.run("block-job-cancel", object{"device": "mirror"}, "BLOCK_JOB_COMPLETED")
		check(t, flusher.Flush())
	}
	return s
}

type object = map[string]any

// qemuMonitor speaks QMP.
type qemuMonitor struct {
	t      testing.TB
	socket net.Conn
	in     *json.Decoder
}

func dialMonitor(t testing.TB, path string) *qemuMonitor {
	t.Helper()
	m := &qemuMonitor{t: t}
	rig.Eventually(t, func() (err error) {
		m.socket, err = net.Dial("unix", path)
		return err
	})
	t.Cleanup(func() { m.socket.Close() })
	m.in = json.NewDecoder(m.socket)
	m.run("qmp_capabilities", object{}, "")
	return m
}

// run runs a command, and waits for its answer and, unless that is empty, for an event.
func (m *qemuMonitor) run(command string, arguments object, event string) {
	m.t.Helper()
	check(m.t, m.socket.SetDeadline(time.Now().Add(5*rig.Patience)))
	check(m.t, json.NewEncoder(m.socket).Encode(object{"execute": command, "arguments": arguments}))
	for answered, happened := false, event == ""; !answered || !happened; {
		var message struct {
			Return, Error json.RawMessage
			Event         string
			Data          struct{ Error string }
		}
		check(m.t, m.in.Decode(&message))
		if message.Error != nil || message.Data.Error != "" || message.Event == "BLOCK_JOB_CANCELLED" {
			m.t.Fatalf("QEMU's %s: %s%s %s", command, message.Error, message.Event, message.Data.Error)
		}
		answered, happened = answered || message.Return != nil, happened || message.Event == event
	}
}
