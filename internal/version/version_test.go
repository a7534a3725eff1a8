package version

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

var (
	declaration = regexp.MustCompile(`(?m)^(?:const |\t)(\w*[vV]ersion) += \d+`)
	packageName = regexp.MustCompile(`(?m)^package (\w+)`)
	// notOurs are the versions that are no format of rmirror's own.
	notOurs = map[string]bool{"trace.version": true, "transport.oldestVersion": true}
)

func TestEveryFormatIsListed(t *testing.T) {
	source := os.DirFS("../..")
	read := func(path string) string {
		content, err := fs.ReadFile(source, path)
		if err != nil {
			t.Fatal(err)
		}
		return string(content)
	}
	list, found := read("internal/version/version.go"), 0
	for _, pattern := range []string{"*/*.go", "internal/*/*.go"} {
		paths, _ := fs.Glob(source, pattern)
		for _, path := range paths {
			code := read(path)
			for _, constant := range declaration.FindAllStringSubmatch(code, -1) {
				name := packageName.FindStringSubmatch(code)[1] + "." + constant[1]
				if strings.Contains(list, name+"}") {
					found++
				} else if !notOurs[name] && !strings.HasSuffix(path, "_test.go") {
					t.Errorf("Formats lacks %s", name)
				}
			}
		}
	}
	if found != len(Formats()) {
		t.Errorf("the source declares %d of the %d formats", found, len(Formats()))
	}
}
