package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"rmirror/internal/control"
	"rmirror/internal/nbd"
	"rmirror/internal/report"
	"rmirror/transport"
)

// NewKey writes a key file, and returns its path.
func NewKey(t testing.TB) string {
	t.Helper()
	path := filepath.Join(TempDir(t), "key")
	if err := os.WriteFile(path, []byte(transport.GenerateKey().Text()+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Site is a state folder, and its daemon while that runs.
type Site struct {
	Dir, Key string
	// Listen is its address, the same after a restart.
	Listen string
	// Flags are further flags for the daemon.
	Flags []string
	// Env has further variables for its commands.
	Env []string
	// Wrapper, unless empty, is a command that becomes the daemon, as "nice" does.
	Wrapper []string

	t       testing.TB
	logPath string
	daemon  *exec.Cmd
	exited  chan struct{}
}

// NewSite returns a site whose daemon is not started. Each has a loopback address of
// its own, so that no other socket takes its port while it is down.
func NewSite(t testing.TB, key string, flags ...string) *Site {
	t.Helper()
	root := TempDir(t)
	s := &Site{
		Dir: filepath.Join(root, "site"), Key: key, Flags: flags, t: t, logPath: filepath.Join(root, "log"),
		Listen: fmt.Sprintf("127.%d.%d.%d:0", 1+rand.N(254), rand.N(256), 1+rand.N(254)),
	}
	t.Cleanup(func() {
		s.Kill()
		log := s.Log()
		if strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") || strings.Contains(log, "fatal error:") {
			t.Error("the daemon crashed or raced")
		}
		if t.Failed() {
			t.Logf("log of the site at %s:\n%s", s.Listen, log)
		}
	})
	return s
}

// StartSite returns a running site.
func StartSite(t testing.TB, key string, flags ...string) *Site {
	t.Helper()
	s := NewSite(t, key, flags...)
	s.Start()
	return s
}

// Start starts the daemon, and waits until it answers.
func (s *Site) Start() {
	s.t.Helper()
	log, err := os.OpenFile(s.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		s.t.Fatal(err)
	}
	defer log.Close()
	daemon := s.Command(append([]string{"serve", "--key-file", s.Key, "--listen", s.Listen}, s.Flags...)...)
	if len(s.Wrapper) > 0 {
		wrapped := exec.Command(s.Wrapper[0], slices.Concat(s.Wrapper[1:], daemon.Args)...)
		wrapped.Env, daemon = daemon.Env, wrapped
	}
	daemon.Stdout, daemon.Stderr = log, log
	if err := daemon.Start(); err != nil {
		s.t.Fatal(err)
	}
	exited := make(chan struct{})
	s.daemon, s.exited = daemon, exited
	go func() {
		_ = daemon.Wait()
		close(exited)
	}()
	Eventually(s.t, func() error {
		select {
		case <-exited:
			s.t.Fatal("the daemon ended as it started")
		default:
		}
		status, err := s.status()
		if err == nil {
			s.Listen = status.Listen
		}
		return err
	})
}

// Kill ends the daemon as kill -9 does, if it runs.
func (s *Site) Kill() { s.end(syscall.SIGKILL) }

// Stop ends the daemon in order, and checks that it exits with 0.
func (s *Site) Stop() {
	s.t.Helper()
	if state := s.end(syscall.SIGTERM); state != nil && !state.Success() {
		s.t.Errorf("the daemon stopped with %v", state)
	}
}

func (s *Site) end(signal syscall.Signal) *os.ProcessState {
	daemon := s.daemon
	if daemon == nil {
		return nil
	}
	s.daemon = nil
	_ = daemon.Process.Signal(signal) // it may have ended
	<-s.exited
	return daemon.ProcessState
}

// Pid returns the daemon's process ID.
func (s *Site) Pid() int { return s.daemon.Process.Pid }

// PeakMemory returns the most memory, in bytes, that the daemon has had resident.
func (s *Site) PeakMemory() int64 {
	s.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Pid()))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	number, _, _ := strings.Cut(rest, "kB")
	kibibytes, parseErr := strconv.ParseInt(strings.TrimSpace(number), 10, 64)
	if err = errors.Join(err, parseErr); err != nil {
		s.t.Fatal(err)
	}
	return kibibytes << 10
}

// Log returns all that the site's daemons have printed.
func (s *Site) Log() string {
	log, _ := os.ReadFile(s.logPath)
	return string(log)
}

// Command returns an rmirror command on the site.
func (s *Site) Command(args ...string) *exec.Cmd {
	command := exec.Command(binary, append([]string{"--dir", s.Dir}, args...)...)
	command.Env = append(append(os.Environ(), "GORACE=atexit_sleep_ms=0"), s.Env...)
	return command
}

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Try runs a command that may fail.
func (s *Site) Try(args ...string) Result {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	command := s.Command(args...)
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		s.t.Fatal(err)
	}
	return Result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// Run runs a command that must succeed, and returns its output.
func (s *Site) Run(args ...string) string {
	s.t.Helper()
	result := s.Try(args...)
	if result.Status != 0 {
		s.t.Fatalf("rmirror %s: status %d: %s", strings.Join(args, " "), result.Status, result.Stderr)
	}
	return result.Stdout
}

// RunJSON runs a command that must succeed with --json, and parses its output.
func RunJSON[T any](s *Site, args ...string) (result T) {
	s.t.Helper()
	if err := json.Unmarshal([]byte(s.Run(append(args, "--json")...)), &result); err != nil {
		s.t.Fatal(err)
	}
	return result
}

func (s *Site) status() (report.Status, error) {
	return control.Status.Call(context.Background(), s.Dir, control.Nothing{}, control.Watcher{})
}

// Group returns a group's status, which is zero if there is no such group. It starts
// no process, and so is cheap to poll.
func (s *Site) Group(name string) report.Group {
	s.t.Helper()
	status, err := s.status()
	if err != nil {
		s.t.Fatal(err)
	}
	for _, g := range status.Groups {
		if g.Name == name {
			return g
		}
	}
	return report.Group{}
}

// Wait runs the wait command.
func (s *Site) Wait(group string) {
	s.t.Helper()
	s.Run("wait", "--timeout", Patience.String(), group)
}

// URI returns the NBD URI of VG/LV.
func (s *Site) URI(volume string) string {
	return fmt.Sprintf("nbd+unix:///%s?socket=%s/nbd.sock", volume, s.Dir)
}

// Dial connects to VG/LV over NBD, until the test ends.
func (s *Site) Dial(volume string) *nbd.Client {
	s.t.Helper()
	client, err := nbd.Dial("unix", filepath.Join(s.Dir, "nbd.sock"), volume)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { client.Close() })
	return client
}
