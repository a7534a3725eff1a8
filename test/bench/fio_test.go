//go:build bench

package bench

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"rmirror/internal/testtool"
	"rmirror/test/rig"
)

var overwrite = flag.Bool("overwrite", false, "fill each volume first, so that no write allocates")

// workload is a job for fio. As a rule it touches each block of its volume once, so every
// side has the same amount to protect. Leaving holes also makes files of so many
// extents that removing them can take longer than the job.
type workload struct {
	name, title string
	// pattern is fio's rw.
	pattern      string
	requestBytes int64
	depth        int
	flushed      bool
	// divisor scales down the volume of a slow workload.
	divisor int64

	// halfRandom makes every other request, by chance, follow the one before it.
	halfRandom     bool
	incompressible bool
	// overwrites says that the volume is filled first.
	overwrites bool
	// timed ends the job after -lap at the latest. perSecond, unless 0, paces its requests.
	timed     bool
	perSecond int
	// connections, unless 0, is how many clients share the work, each in an equal part of the
	// volumes. regionBytes, unless 0, is how much of its part each touches, and passes how often.
	connections         int
	regionBytes, passes int64
}

var (
	randomWrites     = workload{name: "random", title: "4 KiB random writes, depth 32", pattern: "randwrite", requestBytes: 4096, depth: 32, divisor: 4}
	sequentialWrites = workload{name: "sequential", title: "1 MiB sequential writes, depth 8", pattern: "write", requestBytes: mebibyte, depth: 8, divisor: 1}
	flushedWrites    = workload{name: "flushed", title: "4 KiB sequential writes, each flushed, depth 1", pattern: "write", requestBytes: 4096, depth: 1, flushed: true, divisor: 4, timed: true}
	randomReads      = workload{name: "read", title: "4 KiB random reads, depth 32", pattern: "randread", requestBytes: 4096, depth: 32, divisor: 2}
)

func (w workload) String() string { return w.name }

func (w workload) filled() bool { return !w.reads() && (w.overwrites || *overwrite) }

func (w workload) reads() bool { return w.pattern == "randread" }

func (w workload) volumeBytes(largest int64) int64 {
	return wholeMebibytes(largest / w.divisor)
}

// limit is 0 for none.
func (w workload) limit() time.Duration {
	if w.timed {
		return *lapTime
	}
	return 0
}

// rate is in the workload's unit.
func (w workload) rate(movedBytes int64, took time.Duration) float64 {
	return float64(movedBytes/w.requestBytes) / took.Seconds()
}

func (w workload) unit() string {
	if w.requestBytes == mebibyte {
		return "MiB/s"
	}
	return "IOPS"
}

// outcome is what fio did. Neither time holds any of its start-up.
type outcome struct {
	movedBytes int64
	// requests is the time from the first request to the last answer.
	requests, afterwards time.Duration
	latency              latency
}

// latency is how long requests took, in milliseconds.
type latency struct{ median, p99, p999, longest float64 }

func (w workload) arguments(s *system) []string {
	arguments := []string{"--output-format=json", "--output=result", "--thread", "--group_reporting", "--ioengine=nbd",
		"--rw=" + w.pattern, fmt.Sprint("--bs=", w.requestBytes), fmt.Sprint("--iodepth=", w.depth),
		fmt.Sprintf("--runtime=%dms", w.limit().Milliseconds()), fmt.Sprint("--rate_iops=", w.perSecond),
		"--refill_buffers", "--randrepeat=0", // or a second job would write the first one's data
		"--exec_prerun=echo >&3 && true", "--exec_postrun=echo >&3 && true"} // fio redirects the output of the last command
	if !w.incompressible {
		arguments = append(arguments, "--buffer_compress_percentage=50", "--buffer_compress_chunk=4096")
	}
	if w.flushed {
		arguments = append(arguments, "--fsync=1")
	}
	if w.halfRandom {
		arguments = append(arguments, "--percentage_random=50", "--norandommap")
	}
	jobs := max(1, w.connections)
	part := s.client.Size() / int64(jobs/len(s.uris))
	region := cmp.Or(w.regionBytes, part)
	for job := range jobs {
		arguments = append(arguments, fmt.Sprint("--name=", w.name, job), "--uri="+s.uris[job%len(s.uris)],
			fmt.Sprint("--offset=", int64(job/len(s.uris))*part), fmt.Sprint("--size=", region),
			fmt.Sprint("--io_size=", region*max(1, w.passes)))
	}
	return arguments
}

// run runs fio. It calls began as fio comes to its first request, and then as soon as
// the last is answered, while fio still has to wind up.
func (w workload) run(t testing.TB, s *system, began, then func()) outcome {
	t.Helper()
	testtool.Need(t, "fio")
	folder := rig.TempDir(t)
	command := exec.CommandContext(t.Context(), "fio", w.arguments(s)...)
	notices, notice, err := os.Pipe()
	check(t, err)
	defer notices.Close()
	var output bytes.Buffer
	command.Dir, command.ExtraFiles, command.Stdout, command.Stderr = folder, []*os.File{notice}, &output, &output
	err = command.Start()
	notice.Close()
	check(t, err)

	// Each job gives notice of its start and of its end.
	_, startErr := notices.Read(make([]byte, 1))
	began()
	_, endErr := io.ReadFull(notices, make([]byte, 2*max(1, w.connections)-1))
	start := time.Now()
	then()
	afterwards := time.Since(start)
	if err := errors.Join(command.Wait(), startErr, endErr); err != nil {
		t.Fatalf("fio: %v\n%s", err, &output)
	}
	touched := cmp.Or(w.regionBytes*int64(w.connections), s.client.Size()*int64(len(s.uris)))
	result := w.parse(t, must(os.ReadFile(filepath.Join(folder, "result")))(t), touched*max(1, w.passes))
	result.afterwards = afterwards
	return result
}

// parse reads fio's report, and checks that fio did the whole job, or used all of its time.
func (w workload) parse(t testing.TB, report []byte, want int64) outcome {
	t.Helper()
	type direction struct {
		Bytes   int64 `json:"io_bytes"`
		Millis  int64 `json:"runtime"`
		Latency struct {
			Max        float64
			Percentile map[string]float64
		} `json:"clat_ns"`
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
	took := time.Duration(done.Millis) * time.Millisecond
	whole := done.Bytes == want || w.timed && took >= w.limit()*9/10
	// fio ends without flushing the last write.
	if !whole || done.Bytes == 0 || took == 0 || w.flushed && job.Sync.Latency.N < done.Bytes/w.requestBytes-1 {
		t.Fatalf("fio should have moved %d bytes, and reports %+v", want, job)
	}
	at := func(percentile string) float64 { return cmp.Or(done.Latency.Percentile[percentile], math.NaN()) / 1e6 }
	return outcome{movedBytes: done.Bytes, requests: took, latency: latency{at("50.000000"), at("99.000000"), at("99.900000"), done.Latency.Max / 1e6}}
}
