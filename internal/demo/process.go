package demo

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"rmirror/internal/control"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
)

// process is one site's daemon, as a child of this program.
type process struct {
	program, dir string
	command      *exec.Cmd
	exited       context.Context
	// listen is where it accepts primaries.
	listen string
}

func start(ctx context.Context, program, dir string, args ...string) (*process, error) {
	p := &process{program: program, dir: dir, command: exec.Command(program, append([]string{"--dir", dir}, args...)...)}
	var log bytes.Buffer
	p.command.Stderr = &log
	p.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.command.Start(); err != nil {
		return nil, err
	}
	exited, exit := context.WithCancelCause(context.Background())
	p.exited = exited
	go func() {
		err := p.command.Wait()
		exit(fmt.Errorf("the daemon ended (%w): %s", err, strings.TrimSpace(log.String())))
	}()

	for ctx.Err() == nil {
		if status, err := p.status(ctx); err == nil {
			p.listen = status.Listen
			return p, nil
		}
		if err := monitor.Sleep(exited, 10*time.Millisecond); err != nil {
			return nil, err
		}
	}
	p.kill()
	return nil, context.Cause(ctx)
}

func (p *process) kill() {
	_ = p.command.Process.Kill() // it may have ended
	<-p.exited.Done()
}

func (p *process) status(ctx context.Context) (report.Status, error) {
	return control.Status.Call(ctx, p.dir, control.Nothing{}, control.Watcher{})
}

// run runs a command on the site, as an administrator would.
func (p *process) run(ctx context.Context, args ...string) error {
	output, err := exec.CommandContext(ctx, p.program, append([]string{"--dir", p.dir}, args...)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s failed (%w): %s", args[0], err, bytes.TrimSpace(output))
	}
	return nil
}
