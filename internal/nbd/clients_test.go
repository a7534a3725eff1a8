package nbd

import (
	"bytes"
	"crypto/rand"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/testtool"
)

func serveURI(t *testing.T, export Export) string {
	return "nbd+unix:///" + exportName + "?socket=" + listen(t, newTestServer(t, export))
}

// run returns a program's output, with each run of white space as one space.
func run(t *testing.T, program string, arguments ...string) string {
	t.Helper()
	testtool.Need(t, program)
	cmd := exec.CommandContext(t.Context(), program, arguments...)
	cmd.Dir = t.TempDir()
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return strings.Join(strings.Fields(string(output)), " ")
}

func mentions(t *testing.T, output string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(output, want) {
			t.Errorf("%q is missing from: %s", want, output)
		}
	}
}

func TestNbdinfo(t *testing.T) {
	export := newMemoryExport(1 << 20)
	copy(export.data[8192:], bytes.Repeat([]byte{1}, 8192))
	uri := serveURI(t, export)
	mentions(t, run(t, "nbdinfo", uri), "newstyle-fixed", "export-size: 1048576", "base:allocation",
		"can_df: true", "can_flush: true", "can_fua: true", "can_multi_conn: true", "can_trim: true", "can_zero: true",
		"is_read_only: false", "block_size_minimum: 1", "block_size_preferred: 4096", "block_size_maximum: 33554432")
	mentions(t, run(t, "nbdinfo", "--list", uri), `export="vg/lv"`, `export="vg/other"`)
	equal(t, "map", run(t, "nbdinfo", "--map", uri), "0 8192 3 hole,zero 8192 8192 0 data 16384 1032192 3 hole,zero")
}

func TestCopiesInAndOut(t *testing.T) {
	image := make([]byte, 24<<20)
	rand.Read(image[5000 : 9<<20])
	rand.Read(image[20<<20:])
	source, back := filepath.Join(t.TempDir(), "source"), filepath.Join(t.TempDir(), "back")
	must(t, os.WriteFile(source, image, 0o600))

	for program, copyImage := range map[string][]string{
		"nbdcopy":  {"--flush"},
		"qemu-img": {"convert", "-n", "-W", "-f", "raw", "-O", "raw"},
	} {
		t.Run(program, func(t *testing.T) {
			export := newMemoryExport(len(image))
			rand.Read(export.data)
			uri := serveURI(t, export)
			run(t, program, append(copyImage, source, uri)...)
			equal(t, "the export holds the image", bytes.Equal(export.content(), image), true)

			must(t, os.WriteFile(back, make([]byte, len(image)), 0o600))
			run(t, program, append(copyImage, uri, back)...)
			copied, err := os.ReadFile(back)
			must(t, err)
			equal(t, "the copy holds the image", bytes.Equal(copied, image), true)
		})
	}
}

func TestQemuIOOverTCP(t *testing.T) {
	export := newMemoryExport(40 << 20)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	serve(t, newTestServer(t, export), listener)

	arguments := []string{"-f", "raw", "-d", "unmap", "nbd://" + listener.Addr().String() + "/" + exportName}
	for _, step := range []string{
		"write -P 1 0 32M", "read -P 1 0 32M", "write -f -P 2 3 5", "write -z 100 50", "discard 1M 1M", "flush",
		"read -P 2 3 5", "read -P 0 100 50", "read -P 0 1M 1M",
	} {
		arguments = append(arguments, "-c", step)
	}
	run(t, "qemu-io", arguments...)
	equal(t, "the first bytes", string(export.content()[:9]), "\x01\x01\x01\x02\x02\x02\x02\x02\x01")
}

func TestFioVerifiesOverSeveralConnections(t *testing.T) {
	output := run(t, "fio", "--name=verify", "--ioengine=nbd", "--uri="+serveURI(t, newMemoryExport(32<<20)),
		"--rw=randwrite", "--bsrange=512-128k", "--iodepth=32", "--fsync=50", "--numjobs=2", "--size=16M",
		"--offset_increment=16M", "--verify=crc32c", "--verify_fatal=1", "--group_reporting")
	mentions(t, output, "err= 0", "READ:", "WRITE:")
}
