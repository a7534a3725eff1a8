// Package simulation runs the real code of two or three sites on simulated disks,
// network and time, under seeded faults, and checks the six promises against a
// reference. docs/testing.md describes it.
package simulation

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/zeebo/xxh3"

	"rmirror/internal/sim"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/transport"
)

var (
	seeds   = flag.Uint64("seeds", 12, "how many seeds to run")
	first   = flag.Uint64("seed", 1, "the first seed")
	verbose = flag.Bool("events", false, "print all that happens")
)

const stepsPerSeed = 200

func TestPromisesHoldUnderFaults(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // so that a seed runs the same way again
	defer debug.SetGCPercent(debug.SetGCPercent(600))
	for seed := *first; seed < *first+*seeds && !t.Failed(); seed++ {
		if *onlyStored && !isStored(seed) {
			continue
		}
		cryptotest.SetGlobalRandom(t, seed)
		synctest.Test(t, func(t *testing.T) { newWorld(t, seed).run() })
	}
}

// world is one run. A single goroutine plays the application, the administrator and fate.
type world struct {
	*rand.Rand
	t       *testing.T
	seed    uint64
	began   time.Time
	key     transport.Key
	network *sim.Network
	nodes   []*node
	primary *node
	// caches are memory-only peers. Only a synchronous run has any, or any --ack but local.
	caches      []*node
	synchronous bool
	// abandoned has the states that a primary gave up, and that a mirror may still hold.
	abandoned map[fingerprint]bool
	// background has the commands that run beside the steps.
	background sync.WaitGroup
	// Writers may wait for the link if the settings say so, and during a switchover.
	throttled, frozen bool
	// fills says that disks may be full in this run, which excuses a lost spool.
	fills  bool
	rotten atomic.Bool
	names  int
	past   past

	mu     sync.Mutex
	events []string
}

func oneOf[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), t: t, seed: seed, began: time.Now(), key: transport.GenerateKey()}
	w.network = sim.NewNetwork(seed, oneOf(w, 50*time.Microsecond, time.Millisecond, 20*time.Millisecond), oneOf[int64](w, 200<<10, 5<<20, 1<<30))
	w.fills = w.IntN(2) == 0
	journalBytes := oneOf[int64](w, 512<<10, 2<<20)
	for i := range oneOf(w, 2, 2, 2, 3) {
		w.nodes = append(w.nodes, &node{
			world: w, address: fmt.Sprintf("site-%c:7799", 'a'+i), threads: oneOf(w, 1, 3),
			disk: sim.NewDisk(w.Uint64(), oneOf(w, 200*time.Microsecond, 2*time.Millisecond, 10*time.Millisecond)),
			limits: site.Limits{
				Store: store.Limits{
					JournalBytes: journalBytes, BatchBytes: oneOf[int64](w, 16<<10, 96<<10),
					GroupMemory: oneOf[int64](w, 1<<20, 4<<20), SiteMemory: 8 << 20,
					CheckpointEvery: oneOf(w, 5*time.Millisecond, 100*time.Millisecond, 5*time.Second),
					History:         w.randomHistoryLimits(),
				},
				SpoolMemory: oneOf[int64](w, 16<<10, 1<<20), SetMemory: oneOf(w, 40, 1<<20, 1<<20),
				IndexBytes: 64 << 10, StepBytes: oneOf[int64](w, 4<<10, 32<<10), StageMemory: oneOf[int64](w, 100<<10, 4<<20, 4<<20),
			},
		})
	}
	w.addCaches()
	return w
}

func (w *world) logf(format string, args ...any) {
	event := fmt.Sprintf("%12.6f ", time.Since(w.began).Seconds()) + fmt.Sprintf(format, args...)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.events = append(w.events, event); *verbose {
		fmt.Println(event)
	}
}

// violated ends the process, as the sites' goroutines may be in no state to stop.
// Promise 0 is that the system recovers and goes on once the faults are over.
func (w *world) violated(promise int, format string, args ...any) {
	w.mu.Lock()
	if *verbose {
		stacks := make([]byte, 1<<20)
		fmt.Printf("%s", stacks[:runtime.Stack(stacks, true)])
	}
	fmt.Println(strings.Join(w.events[max(0, len(w.events)-40):], "\n"))
	fmt.Printf("FAIL: promise %d is broken: %s\n", promise, fmt.Sprintf(format, args...))
	fmt.Printf("repeat it with: go test ./test/simulation -seed %d -seeds 1 -v -events\n", w.seed)
	os.Exit(1)
}

// patience is simulated time within which anything must succeed that can.
const patience = 10 * time.Minute

// eventually repeats something until it succeeds.
func (w *world) eventually(what string, try func() error) {
	pause := 5 * time.Millisecond
	for deadline := time.Now().Add(patience); ; pause = min(2*pause, 5*time.Second) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			w.violated(0, "%s never succeeds: %v", what, err)
		}
		time.Sleep(pause)
	}
}

func within(limit time.Duration) (context.Context, func()) {
	return context.WithTimeout(context.Background(), limit)
}

func (w *world) mirrors() []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return n == w.primary })
}

// step is one thing that can happen.
type step struct {
	name   string
	weight int
	run    func()
}

func (w *world) run() {
	defer func() {
		if cause := recover(); cause != nil {
			stack := make([]byte, 8<<10)
			w.violated(0, "panic: %v\n%s", cause, stack[:runtime.Stack(stack, false)])
		}
	}()
	if isStored(w.seed) {
		w.runStored()
		return
	}
	steps := []step{
		{"write", 60, w.write}, {"flush", 12, w.flush}, {"pause", 25, w.pause}, {"read", 3, w.checkReads},
		{"volumes", 4, w.changeVolumes}, {"settings", 2, w.changeSettings}, {"wait", 4, w.wait},
		{"restore", 10, w.checkMirror}, {"slow restore", 2, w.checkSlowRestore}, {"verify", 1, w.verifyInBackground},
		{"crash", 3, w.crash}, {"trap", 8, w.setTrap}, {"restart", 10, w.restart}, {"full", 2, w.fillDisk},
		{"link", 4, w.spoilLink}, {"heal", 4, w.healOne}, {"rejoin", 1, w.removeAndAddMirror},
		{"switchover", 1, w.switchover}, {"failover", 2, w.failover}, {"rot", 1, w.rot},
		{"outage", 3, w.outage}, {"double fault", 2, w.doubleFault}, {"kill in swap", 1, w.killInSwap},
		{"relay", 2, w.changeRelay}, {"cache", 3, w.disturbCache}, {"power loss", 2, w.losePrimaryPower}, {"site loss", 1, w.losePrimarySite},
		{"witness loss", 2, w.loseWitnesses},
	}
	steps = append(steps, w.historySteps()...)
	w.play(steps, func() {}, w.end)
}

// play runs a seed's steps, with a further check after each.
func (w *world) play(steps []step, check, end func()) {
	// Each seed leaves some steps out and favours others, which reaches corners that an even mix does not.
	var wheel []step
	for i, s := range steps {
		factor := oneOf(w, 0, 1, 1, 1, 3)
		if i < 3 {
			factor = max(1, factor)
		}
		wheel = append(wheel, slices.Repeat([]step{s}, s.weight*factor)...)
	}

	w.guarded(step{"begin", 0, w.begin})
	for range stepsPerSeed {
		w.guarded(oneOf(w, wheel...))
		w.checkBounds()
		check()
	}
	w.guarded(step{"end", 0, end})
	if *verbose {
		fmt.Printf("seed %d: fingerprint of the run %x\n", w.seed, xxh3.HashString(strings.Join(slices.Sorted(slices.Values(w.events)), "")))
	}
}

func (w *world) guarded(s step) {
	w.logf("step: %s", s.name)
	defer time.AfterFunc(3*patience, func() { w.violated(0, "the step %q hangs", s.name) }).Stop()
	s.run()
}

func (w *world) begin() {
	for _, n := range w.nodes {
		n.start()
	}
	w.primary = w.nodes[0]
	w.primary.own = newHistory()
	var mirrors []string
	for _, n := range w.mirrors() {
		mirrors = append(mirrors, n.address)
		if w.IntN(4) == 0 {
			w.setTrapOn(n)
		}
	}
	victim := oneOf(w, w.mirrors()...)
	killed := w.IntN(4) == 0
	if killed { // about when it has given the group's folder its name
		victim.disk.SetTrap(&sim.Trap{On: sim.SyncDir, Path: "groups", Skip: 1 + w.IntN(4), Spring: func() error {
			victim.crash(false)
			return nil
		}})
	}
	for _, n := range w.caches {
		n.start()
		mirrors = append(mirrors, n.address)
	}
	if err := w.primary.site.CreateGroup(context.Background(), group, "", mirrors, w.randomSettings()); err != nil {
		w.violated(0, "creating the group: %v", err)
	}
	if w.createVolume(); killed {
		time.Sleep(time.Second)
		w.converge()
		victim.crash(true)
		w.checkMirror()
	}
}

// end checks that all sites come to hold the same, and that it survives power loss everywhere.
func (w *world) end() {
	w.converge()
	for _, n := range w.nodes {
		n.crash(true)
	}
	for _, n := range w.nodes {
		restored, _, err := n.restore("")
		if err != nil || restored.fingerprint() != w.primary.own.now.fingerprint() {
			w.violated(2, "%s does not hold the last state after power loss: %v", n.address, err)
		}
		w.checkDiverged(n)
	}
	for _, n := range w.caches {
		n.stop()
	}
	w.background.Wait()
	time.Sleep(time.Minute) // for the timers of links that linger
}
