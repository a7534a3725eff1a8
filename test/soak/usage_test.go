package soak

import (
	"io"
	"io/fs"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/report"
	"rmirror/test/rig"
)

// resources are what must stay flat, each with the growth that counts as noise.
var resources = [...]struct {
	name  string
	noise float64
}{{"memory, MiB", 16}, {"descriptors", 3}, {"goroutines", 8}, {"disk, MiB", 32}}

// usage has a value for each of resources.
type usage [len(resources)]float64

// leastJudged is the shortest soak whose first third fills the journals, histories and buffers.
const leastJudged = 15 * time.Minute

func get(t *testing.T, url string) []byte {
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s, %v", url, response.Status, err)
	}
	return body
}

func (s *side) measure(t *testing.T) {
	address := "http://" + rig.RunJSON[report.Status](s.Site, "status").HTTP
	get(t, address+"/overview.json") // the dashboard is soaked too
	page := get(t, address+"/metrics")
	metric := func(name string) float64 {
		found := regexp.MustCompile(`(?m)^rmirror_` + name + ` (.*)$`).FindSubmatch(page)
		if found == nil {
			t.Fatalf("there is no metric %s", name)
		}
		value, _ := strconv.ParseFloat(string(found[1]), 64)
		return value
	}
	var disk int64
	_ = filepath.Walk(s.Dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // files come and go
			disk += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	s.usage = append(s.usage, usage{metric("process_resident_memory_bytes") / (1 << 20), metric("process_open_fds"), metric("goroutines"), float64(disk >> 20)})
}

// thirds returns the median of each third of the values.
func thirds(values []float64) (medians [3]float64) {
	for i := range medians {
		if part := slices.Sorted(slices.Values(values[i*len(values)/3 : (i+1)*len(values)/3])); len(part) > 0 {
			medians[i] = part[len(part)/2]
		}
	}
	return medians
}

// grows leaves the first third out, as the warm-up.
func grows(values []float64, noise float64) bool {
	medians := thirds(values)
	return medians[2] > medians[1]+noise
}

func (s *side) requireFlat(t *testing.T) {
	for i, resource := range resources {
		var values []float64
		for _, u := range s.usage {
			values = append(values, u[i])
		}
		t.Logf("%s site, %s: medians of the thirds %.0f, peak %.0f", s.group, resource.name, thirds(values), slices.Max(values))
		if *length >= leastJudged && grows(values, resource.noise) {
			t.Errorf("%s site, %s: it grows: %.0f", s.group, resource.name, values)
		}
	}
	if *length < leastJudged {
		t.Logf("growth is not judged in a soak shorter than %v", leastJudged)
	}
}

func TestALeakCountsAsGrowthAndAWarmUpOrASpikeDoesNot(t *testing.T) {
	var leak, warmUp, spike []float64
	for i := range 90 {
		leak, warmUp, spike = append(leak, float64(i)/5), append(warmUp, float64(min(i, 30))), append(spike, float64(i/88*100))
	}
	if !grows(leak, 3) || grows(warmUp, 3) || grows(spike, 3) {
		t.Errorf("the medians are %v, %v and %v", thirds(leak), thirds(warmUp), thirds(spike))
	}
}
