package kernel

import (
	"testing"

	"rmirror/internal/testtool"
	"rmirror/test/guest"
)

func TestADroppedPostgreSQLTableIsReadFromASnapshot(t *testing.T) {
	testtool.Need(t, "pg_config", "setpriv")
	newMachine(t, guest.Config{Disks: disks}).run("rewind")
}
