//go:build bench

package bench

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

const (
	// sqliteFileRoom is the part of the disk that each of SQLite's two files has.
	sqliteFileRoom = 16 * mebibyte
	sqliteRows     = 30_000
)

// recordSQLite runs SQLite on lines of the Go library's source, and records which
// pages of its files each transaction changed. That needs no root.
func recordSQLite(t testing.TB, transactions int) recording {
	t.Helper()
	path := filepath.Join(rig.TempDir(t), "db")
	run, lines, random := startSQLite(t, path), sourceLines(t), rand.New(rand.NewPCG(1, 1))
	var script strings.Builder
	script.WriteString(`PRAGMA journal_mode=WAL; BEGIN;
		CREATE TABLE line(id INTEGER PRIMARY KEY, edits INTEGER, text TEXT); CREATE INDEX by_text ON line(text);`)
	for _, line := range lines[:sqliteRows] {
		fmt.Fprintf(&script, "INSERT INTO line VALUES(NULL, 0, '%s');\n", line)
	}
	run(script.String() + "COMMIT; PRAGMA wal_checkpoint(TRUNCATE);")

	r := recording{name: "sqlite", origin: fmt.Sprintf("Not a block device's trace: the 4 KiB pages that differed in a real SQLite's write-ahead log and database\n"+
		"after each of %d made-up transactions on lines of Go's source, with no filesystem around them.", transactions)}
	disk := make([]byte, 2*sqliteFileRoom)
	observe := func() {
		r.addDifferences(t, disk, sqliteFileRoom, path+"-wal")
		r.addDifferences(t, disk, 0, path)
	}
	observe()
	r.base, r.entries = bytes.Clone(disk), nil

	row := func() int { return 1 + random.IntN(sqliteRows) }
	newLine := func() string { return lines[sqliteRows+random.IntN(len(lines)-sqliteRows)] }
	for range transactions {
		run(fmt.Sprintf(`BEGIN; UPDATE line SET edits = edits + 1 WHERE id = %d; UPDATE line SET text = '%s' WHERE id = %d;
			DELETE FROM line WHERE id = %d; INSERT INTO line VALUES(NULL, 0, '%s'); COMMIT;`, row(), newLine(), row(), row(), newLine()))
		observe()
	}
	return r
}

// startSQLite returns a function that runs statements, and waits for their end.
func startSQLite(t testing.TB, path string) func(statements string) {
	t.Helper()
	testtool.Need(t, "sqlite3")
	command := exec.Command("sqlite3", "-batch", "-bail", "-init", os.DevNull, path)
	in, out := must(command.StdinPipe())(t), bufio.NewReader(must(command.StdoutPipe())(t))
	startProcess(t, command)
	return func(statements string) {
		must(fmt.Fprintf(in, "%s\n.print done\n", statements))(t)
		for line := ""; line != "done\n"; {
			line = must(out.ReadString('\n'))(t)
		}
	}
}

// sourceLines returns twice sqliteRows lines of real text, escaped for SQL.
func sourceLines(t testing.TB) (lines []string) {
	t.Helper()
	root := strings.TrimSpace(string(must(exec.Command("go", "env", "GOROOT").Output())(t)))
	for _, path := range must(filepath.Glob(filepath.Join(root, "src", "*", "*.go")))(t) {
		for line := range strings.Lines(string(must(os.ReadFile(path))(t))) {
			if line = strings.TrimSpace(line); len(line) < 20 {
				continue
			}
			if lines = append(lines, strings.ReplaceAll(line, "'", "''")); len(lines) == 2*sqliteRows {
				return lines
			}
		}
	}
	t.Fatalf("%s holds too little of Go's source", root)
	return nil
}

// addDifferences brings a file's place on the disk up to date, with a write for each
// run of changed blocks, and then a flush.
func (r *recording) addDifferences(t testing.TB, disk []byte, place int, path string) {
	t.Helper()
	now := must(os.ReadFile(path))(t)
	if len(now) > sqliteFileRoom {
		t.Fatalf("%s has outgrown its part of the disk; ask for fewer transactions", path)
	}
	old, before := disk[place:], len(r.entries)
	differs := func(at int) bool {
		return at < len(now) && !bytes.HasPrefix(old[at:], now[at:min(len(now), at+block.Size)])
	}
	for at := 0; at < len(now); at += block.Size {
		start := at
		for differs(at) {
			at += block.Size
		}
		if at > start {
			copy(old[start:at], now[start:])
			r.write(int64(place+start), bytes.Clone(old[start:at]))
		}
	}
	if len(r.entries) > before {
		r.flush()
	}
}
