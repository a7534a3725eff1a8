package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rmirror/internal/nbd"
	"rmirror/internal/report"
	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

var pipelineModes = []string{"serial", "fine", "threaded", "hybrid"}

const clientVolumeSize = 4 * mib

// Each client changes the volume at a URI, and returns what it must then hold, if it knows.
var clients = []struct {
	name string
	use  func(t *testing.T, uri string) []byte
}{
	{"nbdinfo", useNbdinfo}, {"nbdcopy", useNbdcopy}, {"qemu-img", useQemuImg}, {"qemu-io", useQemuIO}, {"fio", useFio},
}

func TestRealClientsWorkInEachPipelineMode(t *testing.T) {
	t.Parallel()
	for _, mode := range pipelineModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, clientVolumeSize, "--pipeline", mode)
			uri := p.a.Group("db").Volumes[0].URI
			for _, client := range clients {
				t.Run(client.name, func(t *testing.T) {
					testtool.Need(t, client.name)
					want := client.use(t, uri)
					served := read(t, p.a, "db/data")
					if want != nil {
						requireSame(t, "the served volume", served, want)
					}
					p.a.Wait("db")
					requireRestores(t, p.b, "db/data", served)
				})
			}
		})
	}
}

func useNbdinfo(t *testing.T, uri string) []byte {
	var info struct {
		Protocol   string
		Structured bool
		Exports    []map[string]any
	}
	check(t, json.Unmarshal([]byte(runTool(t, "nbdinfo", "--json", "--list", uri)), &info))
	if info.Protocol != "newstyle-fixed" || !info.Structured || len(info.Exports) != 1 {
		t.Fatalf("nbdinfo found %+v", info)
	}
	for field, want := range map[string]any{
		"export-name": "db/data", "export-size": float64(clientVolumeSize), "is_read_only": false,
		"can_flush": true, "can_fua": true, "can_trim": true, "can_zero": true, "can_multi_conn": true,
	} {
		if got := info.Exports[0][field]; got != want {
			t.Errorf("%s is %v, not %v", field, got, want)
		}
	}
	if extents := runTool(t, "nbdinfo", "--map", uri); strings.Count(extents, "\n") != 1 || !strings.Contains(extents, "hole,zero") {
		t.Errorf("a new volume is not one hole:\n%s", extents)
	}
	return make([]byte, clientVolumeSize)
}

// imageWithGap returns noise with a mebibyte of zeroes in it.
func imageWithGap(seed uint64, gap int) []byte {
	image := noise(seed, clientVolumeSize)
	clear(image[gap:][:mib])
	return image
}

func useNbdcopy(t *testing.T, uri string) []byte {
	image, back := imageWithGap(1, mib), filepath.Join(t.TempDir(), "back")
	runTool(t, "nbdcopy", "--connections=4", "--flush", newFile(t, image), uri)
	runTool(t, "nbdcopy", uri, back)
	requireSame(t, "what nbdcopy read back", must(os.ReadFile(back)), image)
	return image
}

func useQemuImg(t *testing.T, uri string) []byte {
	image := imageWithGap(2, 2*mib)
	source := newFile(t, image)
	runTool(t, "qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", source, uri)
	runTool(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", source, uri)
	return image
}

func useQemuIO(t *testing.T, uri string) []byte {
	args := []string{"-f", "raw", "--discard=unmap", uri}
	for _, command := range []string{
		"write -z 0 4M", "write -P 17 0 1M", "write -f -P 34 1001 70001", "write -z 5000 9000", "discard 512k 256k", "flush",
		"read -P 17 0 1001", "read -P 34 1001 3999", "read -P 0 5000 9000", "read -P 0 512k 256k",
	} {
		args = append(args, "-c", command)
	}
	if output := runTool(t, "qemu-io", args...); strings.Contains(output, "failed") {
		t.Fatal(output)
	}
	image := make([]byte, clientVolumeSize)
	copy(image, strings.Repeat("\x11", mib))
	copy(image[1001:], strings.Repeat("\x22", 70001))
	clear(image[5000:][:9000])
	clear(image[512*kib:][:256*kib])
	return image
}

func useFio(t *testing.T, uri string) []byte {
	runTool(t, "fio", "--name=verify", "--ioengine=nbd", "--uri="+uri, "--size=4M", "--rw=randwrite", "--bsrange=512-32k",
		"--iodepth=16", "--fsync=64", "--verify=crc32c", "--verify_fatal=1")
	return nil
}

func TestExt4SurvivesTheLossOfThePrimary(t *testing.T) {
	t.Parallel()
	testtool.Need(t, "mke2fs", "e2fsck", "debugfs", "nbdcopy")
	files, source := must(filepath.Abs("../../internal")), filepath.Join(t.TempDir(), "ext4.img")
	runTool(t, "mke2fs", "-q", "-t", "ext4", "-d", files, source, "32M")
	p := newPair(t, 32*mib)
	runTool(t, "nbdcopy", "--flush", source, p.a.URI("db/data"))
	p.a.Wait("db")
	p.a.Kill()
	check(t, os.RemoveAll(p.a.Dir))

	for _, daemon := range []string{"running", "killed"} {
		restored, _ := restoreFile(t, p.b, "db/data")
		requireSame(t, "the image restored with the daemon "+daemon, must(os.ReadFile(restored)), must(os.ReadFile(source)))
		runTool(t, "e2fsck", "-fn", restored)
		file := string(must(os.ReadFile(filepath.Join(files, "report", "report.go"))))
		requireContains(t, runTool(t, "debugfs", "-R", "cat /report/report.go", restored), file)
		p.b.Kill()
	}
}

func TestNBDIsOnTCPOnlyWhenAskedFor(t *testing.T) {
	t.Parallel()
	a, b := newSites(t)
	a.Flags = []string{"--nbd", "127.0.0.1:0"}
	p, image := connect(t, a, b).withGroup(mib), noise(1, mib)
	if address := rig.RunJSON[report.Status](b, "status").NBD; address != "" {
		t.Errorf("without --nbd, a site serves NBD at %s", address)
	}
	client, err := nbd.Dial("tcp", rig.RunJSON[report.Status](a, "status").NBD, "db/data")
	check(t, err)
	defer client.Close()
	_, err = client.WriteAt(image, 0)
	check(t, err)
	p.requireMirrored(image)
}
