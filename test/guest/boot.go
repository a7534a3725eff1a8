package guest

import (
	"bufio"
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// successLine is what init.sh prints after a job that succeeded.
const successLine = "guest: exit status 0"

// Boot is one run of a machine. Its methods belong to the test's goroutine. Each
// line of the console also goes to the test's log.
type Boot struct {
	t        testing.TB
	cutPower context.CancelFunc
	awaited  int // the lines that Await has passed

	mu      sync.Mutex
	changed sync.Cond
	lines   []string
	off     bool  // QEMU has ended, and lines is complete
	failure error // why it ended, if not by itself
}

// Boot switches the machine on, to run a bash script with -e, -u and pipefail in
// /shared. When the script ends, the power goes off without a sync.
func (m *Machine) Boot(job string) *Boot {
	m.t.Helper()
	if err := os.WriteFile(filepath.Join(m.Shared, "job.sh"), []byte(job), 0o600); err != nil {
		m.t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), m.config.Timeout)
	b := &Boot{t: m.t, cutPower: cancel}
	b.changed.L = &b.mu

	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", m.qemuArguments()...)
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	console, err := qemu.StdoutPipe()
	if qemu.Stderr = qemu.Stdout; err == nil {
		err = qemu.Start()
	}
	if err != nil {
		cancel()
		m.t.Fatal(err)
	}
	go func() {
		b.record(console)
		err := qemu.Wait()
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		b.update(func() { b.off, b.failure = true, err })
	}()
	m.t.Cleanup(func() { b.CutPower() })
	return b
}

// Await returns the next line of the console that holds some text. It fails the
// test if the machine goes off first.
func (b *Boot) Await(text string) string {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	for {
		for b.awaited < len(b.lines) {
			line := b.lines[b.awaited]
			if b.awaited++; strings.Contains(line, text) {
				return line
			}
		}
		if b.off {
			b.t.Fatalf("the guest went off (%v) before it showed %q", b.failure, text)
		}
		b.changed.Wait()
	}
}

// Wait fails the test unless the job succeeds. It returns what the console showed.
func (b *Boot) Wait() string {
	b.t.Helper()
	console := b.awaitOff()
	if !strings.Contains(console, "\n"+successLine+"\n") {
		b.t.Fatalf("the job in the guest failed (QEMU: %v)", b.failure)
	}
	return console
}

// CutPower kills QEMU, and returns what the console showed; its last line may be
// cut short. The guest's caches are lost. Whatever reached a disk stays, flushed or not.
func (b *Boot) CutPower() string {
	b.cutPower()
	return b.awaitOff()
}

func (b *Boot) awaitOff() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	for !b.off {
		b.changed.Wait()
	}
	return "\n" + strings.Join(b.lines, "\n") + "\n"
}

func (b *Boot) record(console io.Reader) {
	for reader := bufio.NewReader(console); ; {
		line, err := reader.ReadString('\n')
		if line = strings.TrimRight(line, "\r\n"); line != "" {
			_, _ = io.WriteString(b.t.Output(), "| "+line+"\n")
			b.update(func() { b.lines = append(b.lines, line) })
		}
		if err != nil {
			return
		}
	}
}

func (b *Boot) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	b.changed.Broadcast()
}
