package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"rmirror/internal/disk"
	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

var (
	consoleBlock = regexp.MustCompile("(?s)```console\n(.*?)\n *```")
	consoleLine  = regexp.MustCompile(`^ *([ab])\$ (.*?)(?:# exits with (\d))?$`)
)

// procedure is one section of the runbook, as it is being followed on a pair.
type procedure struct {
	*pair
	blocks []string
	// folder is where the commands run.
	folder string
}

// step runs the next block of commands in a shell, and returns what they print.
func (p *procedure) step() (output string) {
	p.t.Helper()
	if len(p.blocks) == 0 {
		p.t.Fatal("the runbook has no more steps")
	}
	for line := range strings.SplitSeq(p.blocks[0], "\n") {
		parts := consoleLine.FindStringSubmatch(line)
		if parts == nil {
			p.t.Fatalf("%q is no command on a or b", line)
		}
		site := map[string]*rig.Site{"a": p.a, "b": p.b}[parts[1]]
		names := strings.NewReplacer("a.example", p.a.Listen, "b.example", p.link.Address)
		shell := exec.Command("sh", "-c", names.Replace(parts[2]))
		shell.Dir = p.folder
		shell.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "RMIRROR_DIR="+site.Dir, "PATH="+filepath.Dir(rig.Binary())+":"+os.Getenv("PATH"))
		printed, _ := shell.CombinedOutput()
		if status, _ := strconv.Atoi(parts[3]); shell.ProcessState.ExitCode() != status {
			p.t.Fatalf("%s: %v, not status %d:\n%s", line, shell.ProcessState, status, printed)
		}
		output += string(printed)
	}
	p.blocks = p.blocks[1:]
	return output
}

func (p *procedure) requireFile(name string, want []byte) {
	p.t.Helper()
	requireSame(p.t, name, must(os.ReadFile(filepath.Join(p.folder, name))), want)
}

// requireHealthy checks that a primary serves an image, and that its writes reach a mirror.
func (p *procedure) requireHealthy(primary, mirror *rig.Site, image []byte) {
	p.t.Helper()
	requireServes(p.t, primary, image)
	patch(p.t, primary, image, 0, noise(301, blockSize))
	primary.Wait("db")
	requireRestores(p.t, mirror, "db/data", image)
}

func (p *procedure) filled() (image []byte) {
	p.pair, image = newFilledPair(p.t, mib)
	return image
}

// scenarios brings about what each section of the runbook is for, and follows its steps.
var scenarios = map[string]func(*procedure){
	"Loss of the primary site": func(p *procedure) {
		image := p.filled()
		p.a.Kill()
		p.step()
		p.requireFile("data.img", image)
		p.step()
		check(p.t, os.RemoveAll(p.a.Dir))
		p.a.Start()
		p.step()
		p.requireHealthy(p.b, p.a, image)
	},
	"Planned switchover": func(p *procedure) {
		image := p.filled()
		patch(p.t, p.a, image, 0, noise(1, 64*kib))
		requireContains(p.t, p.step(), p.b.URI("db/data"))
		p.requireHealthy(p.b, p.a, image)
	},
	"Failback": func(p *procedure) {
		image := p.filled()
		p.a.Kill()
		p.b.Run("promote", "--force", "db")
		patch(p.t, p.b, image, blockSize, noise(1, 64*kib))
		p.a.Start()
		awaitRole(p.t, p.a, store.Fenced)
		p.step()
		p.step()
		p.requireHealthy(p.a, p.b, image)
	},
	"Split brain": func(p *procedure) {
		onA, onB := p.split(p.filled())
		p.mend()
		awaitRole(p.t, p.a, store.Fenced)
		p.step()
		p.requireFile("a.img", onA)
		p.requireFile("b.img", onB)
		p.step()
		p.requireHealthy(p.b, p.a, onB)
		p.step()
		p.requireFile("diverged.img", onA)
	},
	"Flushed writes may be missing": func(p *procedure) {
		var image []byte
		p.pair, image = newFilledPair(p.t, mib, "--ack", "memory")
		rig.Eventually(p.t, func() error {
			config, _, err := store.Peek(disk.OS{}, filepath.Join(p.a.Dir, "groups", "db"))
			return unless(err == nil && config.Exposure != nil && len(config.Exposure.Witnesses) == 1, "b is no witness yet")
		})
		p.a.Kill()
		p.b.Kill()
		p.b.Start()
		p.a.Start()
		awaitProblem(p.t, p.a, "may be missing")
		requireContains(p.t, p.step(), "has lost its memory too")
		p.step()
		p.requireHealthy(p.a, p.b, image)
	},
	"Damaged blocks on the mirror": func(p *procedure) {
		image := p.filled()
		rot(p.t, p.b, 123_456)
		p.settle()
		requireContains(p.t, p.step(), "Repaired")
		p.requireHealthy(p.a, p.b, image)
	},
	"A damaged journal on the mirror": func(p *procedure) {
		image := p.filled()
		p.damageJournal(p.b, image)
		p.b.Start()
		requireContains(p.t, p.step(), "damaged")
		p.requireHealthy(p.a, p.b, image)
	},
	"A damaged journal on the primary": func(p *procedure) {
		testtool.Need(p.t, "jq")
		var image []byte
		p.pair, image = newFilledPair(p.t, mib, "--path", p.t.TempDir())
		folder := p.a.Group("db").Path
		p.damageJournal(p.a, image)
		journal := must(os.ReadFile(filepath.Join(folder, "journal")))
		p.a.Start()
		requireContains(p.t, p.step(), "damaged")
		p.requireFile("db.damaged/journal", journal)
		p.requireHealthy(p.b, p.a, image)
	},
	"A full disk on the primary": func(p *procedure) {
		var l *ledger
		p.pair, l, _ = newFullPrimary(p.t)
		requireContains(p.t, p.step(), "full")
		l.writeOnceThereIsRoom(p.a)
		p.a.Wait("db")
		l.requireAllOn(p.b)
	},
	"A full disk on the mirror": func(p *procedure) {
		pair, l, disk := newFullMirror(p.t)
		p.pair = pair
		requireContains(p.t, p.step(), "full")
		disk.makeRoom()
		p.step()
		p.awaitState(report.Streaming, "")
		l.requireAllOn(p.b)
	},
}

func TestTheRunbookWorksAsWritten(t *testing.T) {
	t.Parallel()
	sections := strings.Split(string(must(os.ReadFile("../../docs/runbook.md"))), "\n## ")[1:]
	if len(sections) != len(scenarios) {
		t.Errorf("the runbook has %d sections, for %d scenarios", len(sections), len(scenarios))
	}
	for _, section := range sections {
		title, _, _ := strings.Cut(section, "\n")
		t.Run(title, func(t *testing.T) {
			t.Parallel()
			p := &procedure{pair: &pair{t: t}, folder: t.TempDir()}
			for _, block := range consoleBlock.FindAllStringSubmatch(section, -1) {
				p.blocks = append(p.blocks, block[1])
			}
			if scenarios[title] == nil {
				t.Fatal("this section has no scenario")
			}
			if scenarios[title](p); len(p.blocks) > 0 {
				t.Errorf("these steps were not run: %q", p.blocks)
			}
		})
	}
}
