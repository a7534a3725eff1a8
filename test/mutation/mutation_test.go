// Package mutation shows that the simulation can fail. It removes each sync and each
// ordering rule from the real code in turn, through a build overlay, and expects the
// simulation to report a broken promise.
package mutation

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var seeds = flag.Int("seeds", 0, "run up to this many seeds on each mutant; 0 runs none")

// mutant replaces the one occurrence of some code in a file. Those of one rule are made
// together, where the code keeps that rule in two places.
type mutant struct {
	rule, file, code, replacement string
}

func (m mutant) source(t *testing.T) (path, mutated string) {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("..", "..", m.file))
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if count := strings.Count(string(source), m.code); count != 1 {
		t.Errorf("%s: %s has %q %d times, not once", m.rule, m.file, m.code, count)
	}
	return path, strings.Replace(string(source), m.code, m.replacement, 1)
}

func TestEveryRuleIsInTheCodeAndInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../docs/testing.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range mutants {
		m.source(t)
		if !strings.Contains(string(manual), m.rule) {
			t.Errorf("docs/testing.md does not list %q", m.rule)
		}
	}
}

// writeOverlay returns the path of a build overlay that removes a rule.
func writeOverlay(t *testing.T, rule string) string {
	t.Helper()
	write := func(name string, data []byte) string {
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	replaced := map[string]string{}
	for _, m := range mutants {
		if m.rule == rule {
			path, mutated := m.source(t)
			replaced[path] = write("mutant.go", []byte(mutated))
		}
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	if err != nil {
		t.Fatal(err)
	}
	return write("overlay.json", overlay)
}

var verdict = regexp.MustCompile(`(?s)FAIL: promise (\d) is broken: ([^\n]*).*-seed (\d+) `)

func TestTheSimulationCatchesEveryMutant(t *testing.T) {
	if *seeds == 0 {
		t.Skip("this takes minutes; run it with -seeds")
	}
	for i, m := range mutants {
		if i > 0 && mutants[i-1].rule == m.rule {
			continue
		}
		t.Run(m.rule, func(t *testing.T) {
			t.Parallel()
			output, _ := exec.Command("go", "test", "-vet=off", "-timeout=0", "-overlay", writeOverlay(t, m.rule),
				"rmirror/test/simulation", "-seeds", fmt.Sprint(*seeds)).CombinedOutput()
			found := verdict.FindSubmatch(output)
			if found == nil {
				t.Fatalf("not caught:\n%.2000s", output)
			}
			fmt.Printf("| %s | %s | %s | %.110s\n", m.rule, found[1], found[3], found[2])
		})
	}
}
