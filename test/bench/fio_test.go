//go:build bench

package bench

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

// workload is a job for fio. It touches each block of its volume once, so every side
// has the same amount to protect. Leaving holes would also make files of so many
// extents that removing them takes far longer than the job.
type workload struct {
	name, title string
	// pattern is fio's rw.
	pattern      string
	requestBytes int64
	depth        int
	flushed      bool
	// divisor scales down the volume of a slow workload.
	divisor int64
}

var (
	randomWrites     = workload{name: "random", title: "4 KiB random writes, depth 32", pattern: "randwrite", requestBytes: 4096, depth: 32, divisor: 4}
	sequentialWrites = workload{name: "sequential", title: "1 MiB sequential writes, depth 8", pattern: "write", requestBytes: mebibyte, depth: 8, divisor: 1}
	flushedWrites    = workload{name: "flushed", title: "4 KiB random writes, each flushed, depth 1", pattern: "randwrite", requestBytes: 4096, depth: 1, flushed: true, divisor: 128}
	randomReads      = workload{name: "read", title: "4 KiB random reads, depth 32", pattern: "randread", requestBytes: 4096, depth: 32, divisor: 2}
)

func (w workload) String() string { return w.name }

func (w workload) reads() bool { return w.pattern == "randread" }

func (w workload) volumeBytes(largest int64) int64 {
	return max(1, largest/w.divisor/mebibyte) * mebibyte
}

// rate is in the workload's unit.
func (w workload) rate(volumeBytes int64, took time.Duration) float64 {
	return float64(volumeBytes/w.requestBytes) / took.Seconds()
}

func (w workload) unit() string {
	if w.requestBytes == mebibyte {
		return "MiB/s"
	}
	return "IOPS"
}

// run runs fio, and calls then as soon as the last request is answered, while fio
// still has to wind up. It returns the time from the first request to the last answer,
// and the time that then took. Neither holds any of fio's start-up.
func (w workload) run(t testing.TB, s *system, then func()) (requests, afterwards time.Duration) {
	t.Helper()
	testtool.Need(t, "fio")
	folder, size := rig.TempDir(t), s.client.Size()
	command := exec.CommandContext(t.Context(), "fio", "--output-format=json", "--output=result", "--name="+w.name, "--thread",
		"--ioengine=nbd", "--uri="+s.uri, "--rw="+w.pattern,
		fmt.Sprint("--bs=", w.requestBytes), fmt.Sprint("--iodepth=", w.depth), fmt.Sprint("--size=", size),
		"--refill_buffers", "--buffer_compress_percentage=50", "--buffer_compress_chunk=4096",
		"--exec_postrun=echo >&3 && true") // fio redirects the output of the last command
	if w.flushed {
		command.Args = append(command.Args, "--fsync=1")
	}
	ended, notice, err := os.Pipe()
	check(t, err)
	defer ended.Close()
	var output bytes.Buffer
	command.Dir, command.ExtraFiles, command.Stdout, command.Stderr = folder, []*os.File{notice}, &output, &output
	err = command.Start()
	notice.Close()
	check(t, err)

	_, noticeErr := ended.Read(make([]byte, 1))
	start := time.Now()
	then()
	afterwards = time.Since(start)
	if err := command.Wait(); err != nil || noticeErr != nil {
		t.Fatalf("fio: %v, %v\n%s", err, noticeErr, &output)
	}
	return w.runtime(t, must(os.ReadFile(filepath.Join(folder, "result")))(t), size), afterwards
}

// runtime reads fio's report, and checks that fio did the whole job.
func (w workload) runtime(t testing.TB, report []byte, want int64) time.Duration {
	t.Helper()
	type direction struct {
		Bytes  int64 `json:"io_bytes"`
		Millis int64 `json:"runtime"`
	}
	var parsed struct {
		Jobs [1]struct {
			Read, Write direction
			Sync        struct {
				Latency struct{ N int64 } `json:"lat_ns"`
			}
		}
	}
	// Notices come before the JSON.
	check(t, json.NewDecoder(bytes.NewReader(report[max(0, bytes.IndexByte(report, '{')):])).Decode(&parsed))
	job := parsed.Jobs[0]
	done := job.Write
	if w.reads() {
		done = job.Read
	}
	// fio ends without flushing the last write.
	if done.Bytes != want || done.Millis == 0 || w.flushed && job.Sync.Latency.N < want/w.requestBytes-1 {
		t.Fatalf("fio should have moved %d bytes, and reports %+v", want, job)
	}
	return time.Duration(done.Millis) * time.Millisecond
}
