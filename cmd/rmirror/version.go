package main

import (
	"fmt"
	"runtime"
	"strings"

	"github.com/urfave/cli/v2"

	"rmirror/internal/version"
)

func init() { cli.VersionPrinter = printVersion }

func printVersion(c *cli.Context) {
	var formats []string
	for _, format := range version.Formats() {
		formats = append(formats, fmt.Sprintf("%s %d", format.Name, format.Version))
	}
	say(c, "rmirror %s (%s, %s/%s)", c.App.Version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	say(c, "formats: %s", strings.Join(formats, ", "))
}
