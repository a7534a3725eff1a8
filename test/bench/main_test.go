//go:build bench

package bench

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"rmirror/internal/units"
	"rmirror/test/rig"
)

var (
	roundCount = flag.Int("rounds", 0, "how often to repeat each measurement (default: from 1 to 7, as each table says)")
	lapTime    = flag.Duration("lap", 2*time.Second, "the time that each timed lap takes a multiple of")
	volumeSize = flag.String("size", "256M", "the amount of data that each other lap takes a multiple or a part of")
	sideNames  = flag.String("sides", "", "the sides or rows to run, separated by commas (default: a benchmark's usual ones)")
	extraFlags = flag.String("settings", "", "further vgcreate settings for rmirror, such as '--pipeline fine'")
	outFolder  = flag.String("out", "", "a folder for each benchmark's tables and charts (default: only print the tables)")
)

// usualRounds lists the benchmarks that do not run three times. Some count bytes, or repeat
// within a lap. Others judge a margin that is smaller than the spread of three rounds.
var usualRounds = map[string]int{
	"Traces": 1, "RandomData": 1, "Plan": 1, "SnapshotOpening": 1,
	"Speed": 5, "Lag": 5, "Pgbench": 5, "PaperModes": 7,
}

func TestMain(m *testing.M) {
	flag.Parse()
	size, err := units.ParseSize(*volumeSize)
	if err != nil || size < mebibyte || size > 64<<30 || *roundCount < 0 || *roundCount > 1000 || *lapTime < 100*time.Millisecond || *lapTime > time.Hour {
		fmt.Fprintln(os.Stderr, "-size must be from 1M to 64G, -rounds at most 1000, and -lap from 100ms to 1h")
		os.Exit(2)
	}
	rig.Main(m)
}

// benchmarkName is that of the top-level test, without "Test".
func benchmarkName(t testing.TB) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(t.Name(), "Test"), "/")
	return name
}

func rounds(t testing.TB) int {
	return cmp.Or(*roundCount, usualRounds[benchmarkName(t)], 3)
}

// wholeMebibytes rounds a size down, to no less than one.
func wholeMebibytes(size int64) int64 { return max(1, size/mebibyte) * mebibyte }

// must returns a value, or ends the test: must(os.Open(path))(t).
func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parseSize(t testing.TB, text string) int64 {
	t.Helper()
	return must(units.ParseSize(text))(t)
}

// choose returns the items that a list of names picks, or all for an empty list.
func choose[T fmt.Stringer](t testing.TB, list string, all []T) (chosen []T) {
	t.Helper()
	if list == "" {
		return all
	}
	for name := range strings.SplitSeq(list, ",") {
		i := slices.IndexFunc(all, func(item T) bool { return item.String() == name })
		if i < 0 {
			t.Fatalf("%q is not one of %v", name, all)
		}
		chosen = append(chosen, all[i])
	}
	return chosen
}

// takeTurns measures each item once a round, and returns the results by its name.
// Each round starts one item further on, so that none is always first. Each turn is a
// subtest, so its processes and files are gone before the next.
func takeTurns[T fmt.Stringer, Result any](t *testing.T, name string, items []T, measure func(*testing.T, T) Result) map[string][]Result {
	results := map[string][]Result{}
	for round := range rounds(t) {
		for turn := range items {
			item := items[(round+turn)%len(items)]
			passed := t.Run(fmt.Sprintf("%s/%s/%d", name, item, round+1), func(t *testing.T) {
				result := measure(t, item)
				results[item.String()] = append(results[item.String()], result)
			})
			if !passed {
				t.FailNow()
			}
		}
	}
	return results
}
