// Package e2e tests the built rmirror binary as an administrator uses it: through its
// commands, NBD, and signals, with every site on loopback.
package e2e

import (
	"flag"
	"runtime"
	"strconv"
	"testing"

	"rmirror/test/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	// blockSize is the unit in which sites compare and repair.
	blockSize = 4 * kib
)

// The exit statuses that scripts rely on.
const (
	exitFailed  = 1
	exitUsage   = 2
	exitProblem = 3
)

func TestMain(m *testing.M) {
	// Many tests wait for slow links rather than compute. The command line still overrides this.
	_ = flag.Set("test.parallel", strconv.Itoa(min(2*runtime.GOMAXPROCS(0), 8)))
	rig.Main(m)
}
