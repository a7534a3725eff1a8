// Package soak runs two sites for a long time under fio, link flaps and restarts.
//
// Each site is the primary of one group and the mirror of the other. One of them is never
// restarted, so that whatever it leaks in either role adds up.
package soak

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

var (
	length = flag.Duration("length", 0, "how long to soak; without it, the soak is skipped")
	rate   = flag.String("rate", "2m", "the bytes a second that fio writes to each of the two groups")
	seed   = flag.Uint64("seed", 1, "the seed of the faults")
)

const volumeMiB = 64

func TestMain(m *testing.M) { rig.Main(m) }

// side is a site with the group whose primary it is.
type side struct {
	*rig.Site
	group string
	// link carries the group to the other site.
	link  *rig.Link
	usage []usage
}

type soak struct {
	*rand.Rand
	t              *testing.T
	steady, shaken *side
	stopWriter     func() // the shaken site's
	faults         map[string]int
}

func TestSoak(t *testing.T) {
	if *length == 0 {
		t.Skip("give it a -length, such as 30m")
	}
	testtool.Need(t, "fio")
	key, flags := rig.NewKey(t), []string{"--http", ":0", "--history-size", "64M"}
	s := &soak{
		Rand: rand.New(rand.NewPCG(*seed, 0)), t: t, faults: map[string]int{},
		steady: &side{Site: rig.StartSite(t, key, flags...), group: "steady"}, shaken: &side{Site: rig.StartSite(t, key, flags...), group: "shaken"},
	}
	s.steady.mirrorTo(t, s.shaken)
	s.shaken.mirrorTo(t, s.steady)

	// This writer reads back what it writes, and must see no error at all.
	writer, output := s.steady.fio(t, "--verify=crc32c", "--verify_backlog=256", "--verify_fatal=1", "--verify_state_save=0")
	s.startWriter()
	for start := time.Now(); time.Since(start) < *length; {
		s.fault()
		s.pause(2 * time.Second)
		s.steady.measure(t)
		s.shaken.measure(t)
	}
	s.stopWriter()
	if err := writer.Wait(); err != nil {
		t.Errorf("fio: %v\n%s", err, output)
	}

	t.Logf("seed %d, faults: %v", *seed, s.faults)
	s.steady.requireMirroredOn(t, s.shaken)
	s.shaken.requireMirroredOn(t, s.steady)
	s.steady.requireFlat(t)
	s.shaken.requireFlat(t)
}

// mirrorTo has a spool so small that the longer outages need a catch-up.
func (s *side) mirrorTo(t *testing.T, other *side) {
	s.link = rig.NewLink(t, other.Listen, rig.Shape{})
	s.Run("vgcreate", "--mirror", s.link.Address, "--spool-size", "8M", s.group)
	s.Run("lvcreate", "-n", "data", "-L", fmt.Sprint(volumeMiB), s.group)
	s.Wait(s.group)
}

func (s *side) fio(t *testing.T, flags ...string) (*exec.Cmd, *bytes.Buffer) {
	fio := exec.CommandContext(t.Context(), "fio", append([]string{
		"--name=soak", "--thread", "--ioengine=nbd", "--uri=" + s.URI(s.group+"/data"), fmt.Sprintf("--size=%dm", volumeMiB),
		"--rw=randwrite", "--bs=16k", "--iodepth=4", "--fsync=32", "--refill_buffers", "--randrepeat=0", "--rate=," + *rate,
		"--time_based", fmt.Sprintf("--runtime=%.0f", length.Seconds()),
	}, flags...)...)
	output := new(bytes.Buffer)
	fio.Stdout, fio.Stderr = output, output
	if err := fio.Start(); err != nil {
		t.Fatal(err)
	}
	return fio, output
}

func (s *soak) startWriter() {
	fio, _ := s.shaken.fio(s.t, "--buffer_compress_percentage=50")
	s.stopWriter = func() {
		_ = fio.Process.Kill() // it has failed by itself if its daemon is gone
		_ = fio.Wait()
	}
}

// pause waits for up to twice a mean.
func (s *soak) pause(mean time.Duration) { time.Sleep(time.Duration(s.Int64N(int64(2 * mean)))) }

func (s *soak) fault() {
	flap := func(shape rig.Shape, mean time.Duration) func() {
		return func() {
			link := []*side{s.steady, s.shaken}[s.IntN(2)].link
			link.Set(shape)
			s.pause(mean)
			link.Set(rig.Shape{})
		}
	}
	restart := func(end func()) func() {
		return func() {
			end()
			s.stopWriter()
			s.pause(2 * time.Second)
			s.shaken.Start()
			s.startWriter()
		}
	}
	faults := []struct {
		name  string
		cause func()
	}{
		{"short outage", flap(rig.Shape{Down: true}, time.Second/2)},
		{"long outage", flap(rig.Shape{Down: true}, 6*time.Second)},
		{"frozen link", flap(rig.Shape{Frozen: true}, 7*time.Second)},
		{"slow link", flap(rig.Shape{BytesPerSecond: 512 << 10, Delay: 25 * time.Millisecond}, 3*time.Second)},
		{"kill", restart(s.shaken.Kill)},
		{"restart", restart(s.shaken.Stop)},
		{"verify", func() {
			s.steady.Wait(s.steady.group)
			s.steady.Run("verify", s.steady.group)
		}},
	}
	fault := faults[s.IntN(len(faults))]
	s.faults[fault.name]++
	fault.cause()
}

// requireMirroredOn checks with verify, and by comparing the bytes.
func (s *side) requireMirroredOn(t *testing.T, other *side) {
	s.Wait(s.group)
	t.Logf("%s: %s", s.group, s.Run("verify", s.group))
	file := filepath.Join(t.TempDir(), "restored")
	other.Run("restore", "-o", file, s.group+"/data")
	restored, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	served, err := io.ReadAll(io.NewSectionReader(s.Dial(s.group+"/data"), 0, volumeMiB<<20))
	if err != nil || !bytes.Equal(served, restored) {
		t.Errorf("%s differs from what its mirror restores (%v)", s.group, err)
	}
	if bytes.Count(served, []byte{0}) == len(served) {
		t.Errorf("fio wrote nothing to %s", s.group)
	}
}
