package packaging

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

func TestTheManPagesAreWellFormed(t *testing.T) {
	testtool.Need(t, "mandoc")
	dir := t.TempDir()
	run(t, rig.Binary(), "manual", dir)
	pages, err := filepath.Glob(dir + "/man?/*")
	check(t, err)
	run(t, "mandoc", append([]string{"-T", "lint", "-W", "warning"}, pages...)...)
	shown := regexp.MustCompile(".\b").ReplaceAllString(run(t, "mandoc", "-T", "ascii", dir+"/man8/rmirror-vgcreate.8"), "")
	for _, want := range []string{"rmirror vgcreate [flags] VG", "--when-behind lag|throttle", "Default: 1s.", "rmirror vgcreate --mirror backup.example db"} {
		if !strings.Contains(strings.Join(strings.Fields(shown), " "), want) {
			t.Errorf("%q is not in:\n%s", want, shown)
		}
	}
}

func TestVersionNamesTheBuildAndItsFormats(t *testing.T) {
	if shown := run(t, rig.Binary(), "--version"); !regexp.MustCompile(`^rmirror \S+ \(go.*\)\nformats: group \d+, .*link \d+`).MatchString(shown) {
		t.Error(shown)
	}
}

// shells print what they would offer for the line in their first argument. zsh completes
// only on a terminal, so its two builtins are stood in for.
var shells = map[string][]string{
	"bash": {"--norc", "-c", `source <(rmirror completion bash); compopt() { echo go.mod; }
		COMP_LINE=$0 COMP_POINT=${#0}; _rmirror; printf '%s\n' "${COMPREPLY[@]}"`},
	"fish": {"--no-config", "-c", `rmirror completion fish | source; complete --do-complete $argv[1]`},
	"zsh": {"-f", "-c", `compdef() {}; compset() {}; compadd() { print -l -- ${(P)2} }; _files() { echo go.mod }
		source <(rmirror completion zsh); words=("${(@s: :)0}"); CURRENT=$#words; _rmirror`},
}

func TestShellsComplete(t *testing.T) {
	site := rig.StartSite(t, rig.NewKey(t))
	site.Run("vgcreate", "db")
	site.Run("lvcreate", "-n", "data", "-L", "1M", "db")
	for shell, script := range shells {
		t.Run(shell, func(t *testing.T) {
			testtool.Need(t, shell)
			t.Chdir(checkout)
			t.Setenv("HOME", t.TempDir())
			for line, want := range map[string][]string{
				"vgc":                                  {"vgchange", "vgcreate"},
				"vgcreate db --min":                    {"--min-interval"},
				"vgcreate --when-behind ":              {"lag", "throttle"},
				"vgcreate --mirror a:1 --compress=z":   {"zstd"},
				"--dir " + site.Dir + " mark d":        nil,
				"--dir " + site.Dir + " mark d d":      {"db"},
				"vgcreate --rpo ":                      nil,
				"--dir " + site.Dir + " wait ":         {"db"},
				"attach --dir=" + site.Dir + " d":      {"db/data"},
				"--dir " + site.Dir + "/none attach d": nil,
				"restore -o go.mo":                     {"go.mod"},
			} {
				offered := run(t, shell, append(script, "rmirror "+line)...)
				got := strings.Fields(strings.ReplaceAll(offered, "--compress=", ""))
				if slices.Sort(got); !slices.Equal(got, want) {
					t.Errorf("%q offers %q, not %q", line, got, want)
				}
			}
		})
	}
}
