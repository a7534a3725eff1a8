package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/point"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/internal/timeline"
)

// content is the bytes of each volume.
type content map[block.VolumeID][]byte

func (c content) clone() content {
	clone := content{}
	for id, data := range c {
		clone[id] = bytes.Clone(data)
	}
	return clone
}

func (c content) layout(lastID block.VolumeID) *block.Layout {
	layout := &block.Layout{LastID: lastID}
	for _, id := range slices.Sorted(maps.Keys(c)) {
		layout.Volumes = append(layout.Volumes, block.Volume{ID: id, Name: fmt.Sprint("v", id), Size: int64(len(c[id]))})
	}
	return layout
}

// archive is a mirror with a history on a simulated disk, and a reference of its points.
type archive struct {
	*Store
	*rand.Rand
	t      *testing.T
	disk   *sim.Disk
	limits Limits

	points map[timeline.Point]content
	lastID block.VolumeID
	// clock is the primary's.
	clock func() time.Time
}

func withArchive(t *testing.T, seed uint64, limits history.Limits, test func(a *archive)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		a := &archive{Rand: rand.New(rand.NewPCG(seed, 0)), t: t, disk: sim.NewDisk(seed, time.Millisecond), limits: testLimits, lastID: 1, clock: time.Now}
		a.limits.History, a.points = limits, map[timeline.Point]content{1: {1: make([]byte, 48*block.Size)}}
		a.must(Create(a.disk.Start(), "/", Identity{"db", 1}, Config{Role: Mirror, Settings: settings.Default()}, a.limits))
		a.must(a.open())
		defer func() { a.Close() }()
		first := batch.Head{Point: 1, Stamp: timeline.Stamp(time.Now().UnixNano()), Lineage: timeline.Lineage{{ID: 1, Term: 1, First: 1}}, Layout: a.points[1].layout(1)}
		a.must(errors.Join(a.Append(&batch.Batch{Head: first}, nil), a.Checkpoint()))
		test(a)
	})
}

var roomy = history.Limits{Window: 24 * time.Hour, Bytes: 1 << 30}

func (a *archive) must(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
}

func (a *archive) open() error {
	st, err := Open(&Site{FS: a.disk.Start(), Limits: a.limits}, "/")
	if err != nil {
		return err
	}
	a.Store = st
	return st.Start(func(State) error { return nil })
}

// restart closes the store, and opens it again once meanwhile has run.
func (a *archive) restart(meanwhile func()) {
	a.t.Helper()
	a.Close()
	meanwhile()
	a.must(a.open())
}

func (a *archive) newest() timeline.Point { return a.Head().Position.Point }

// change makes a random change to a state, and to a batch. Its data favours small edits.
func (a *archive) change(c content, b *batch.Batch) {
	ids := slices.Sorted(maps.Keys(c))
	id := ids[a.IntN(len(ids))]
	volume := c[id]
	offset := int64(a.IntN(len(volume))/(1+7*a.IntN(2))) &^ (block.Size - 1)
	data := volume[offset:min(int64(len(volume)), offset+int64(1+a.IntN(1+23*a.IntN(2)))*block.Size)]
	switch a.IntN(8) {
	case 0:
		clear(data)
		b.Zero(block.Span(id, offset, int64(len(data))))
		return
	case 1, 2:
		mask := []byte{0xff, 0x07}[a.IntN(2)]
		for i := range data {
			data[i] = byte(a.Uint32()) & mask
		}
	case 3: // the same again
	default:
		for range 1 + len(data)/block.Size {
			data[a.IntN(len(data))]++
		}
	}
	padded := make([]byte, block.RoundUp(int64(len(data))))
	copy(padded, data)
	b.Write(block.At(id, offset), padded)
}

func (a *archive) changeVolumes(c content, b *batch.Batch) {
	ids := slices.Sorted(maps.Keys(c))
	switch id := ids[a.IntN(len(ids))]; {
	case len(ids) > 1 && a.IntN(2) == 0:
		delete(c, id)
	case a.IntN(2) == 0:
		c[id] = append(c[id], make([]byte, 1+a.IntN(4*block.Size))...)
	default:
		a.lastID++
		c[a.lastID] = make([]byte, 1+a.IntN(40*block.Size))
	}
	b.Layout = c.layout(a.lastID)
}

// send commits the next point.
func (a *archive) send(fill func(content, *batch.Batch)) error {
	last := a.Head().Position
	c, b := a.points[last.Point].clone(), &batch.Batch{Head: batch.Head{Point: last.Point + 1, Stamp: last.Stamp.Next(a.clock()), Parent: last.Stamp}}
	fill(c, b)
	a.points[b.Point] = c
	if err := a.Append(b, nil); err != nil {
		return err
	}
	return a.Commit()
}

// write commits some points, a second apart.
func (a *archive) write(points int) {
	a.t.Helper()
	for range points {
		time.Sleep(time.Second)
		a.must(a.send(a.change))
	}
	a.must(a.Checkpoint())
}

// catchUp takes some steps to a later point, and leaves out those before it.
func (a *archive) catchUp(skipped timeline.Point, between func()) error {
	last, step := a.Head().Position, timeline.Step{CatchUp: timeline.NewID(), Epoch: 1}
	c := a.points[last.Point].clone()
	for step.Number = 1; step.Number <= 3; step.Number++ {
		b := &batch.Batch{Head: batch.Head{Step: step}}
		if a.change(c, b); step.Number == 3 {
			b.Point, b.Stamp, b.Lineage = last.Point+skipped+1, last.Stamp.Next(a.clock()), last.Lineage
			maps.DeleteFunc(a.points, func(p timeline.Point, _ content) bool { return p > last.Point })
			a.points[b.Point] = c
		}
		if err := errors.Join(a.Append(b, nil), a.Commit()); err != nil {
			return err
		}
		between()
	}
	return nil
}

func readAll(snapshot *Snapshot) (content, error) {
	c := content{}
	for _, v := range snapshot.Layout.Volumes {
		image := make([]byte, block.RoundUp(v.Size))
		err := block.Scan(snapshot, v.Extent(), make([]byte, 8*block.Size), func(piece block.Extent, data []byte) (bool, error) {
			copy(image[piece.Start.Offset():], data)
			return true, nil
		})
		if err != nil {
			return nil, err
		}
		c[v.ID] = image[:v.Size]
	}
	return c, nil
}

// compare fails the test if a snapshot reads wrongly, and returns an error if it cannot be read.
func (a *archive) compare(snapshot *Snapshot) error {
	a.t.Helper()
	c, err := readAll(snapshot)
	if want := a.points[snapshot.Position.Point]; err == nil && !maps.EqualFunc(c, want, bytes.Equal) {
		a.t.Fatalf("point %d restores wrongly", snapshot.Position.Point)
	}
	return err
}

func (a *archive) restoreFrom(st *Store, spec point.Spec) (timeline.Point, error) {
	a.t.Helper()
	snapshot, err := st.OpenPoint(spec)
	if err != nil {
		return 0, err
	}
	defer snapshot.Close()
	return snapshot.Position.Point, a.compare(snapshot)
}

func (a *archive) restore(number timeline.Point) error {
	a.t.Helper()
	_, err := a.restoreFrom(a.Store, point.Spec{Number: number})
	return err
}

func (a *archive) spans(st *Store) []history.Span {
	a.t.Helper()
	view, err := st.History()
	a.must(err)
	defer view.Close()
	spans, err := view.Spans()
	a.must(err)
	return spans
}

func (a *archive) oldest() timeline.Point { return history.Intact(a.spans(a.Store))[0].First.Point }

// requireAll restores every point from the oldest that the history lists, and returns that one.
func (a *archive) requireAll(st *Store) timeline.Point {
	a.t.Helper()
	spans := a.spans(st)
	if len(history.Intact(spans)) < len(spans) {
		a.t.Fatalf("the history has lost points: %+v", spans)
	}
	oldest := spans[0].First.Point
	for number := oldest; number <= st.Head().Position.Point; number++ {
		found, err := a.restoreFrom(st, point.Spec{Number: number})
		switch _, exists := a.points[number]; {
		case errors.Is(err, history.ErrNoSuchPoint) && (!exists || a.spans(st)[0].First.Point > number):
		case err != nil || found != number || !exists:
			a.t.Fatalf("point %d restores as %d: %v", number, found, err)
		}
	}
	return oldest
}

// recover opens the store again after a fault, perhaps through another.
func (a *archive) recover() {
	a.Close()
	if a.IntN(4) == 0 {
		a.disk.SetTrap(nil)
		st, err := Inspect(&Site{FS: a.disk.Start()}, "/")
		a.must(err)
		a.requireAll(st)
		st.Close()
	}
	for a.IntN(3) == 0 {
		a.setTrap()
		if a.open() == nil {
			time.Sleep(50 * time.Millisecond)
		}
		a.Close()
	}
	a.disk.SetTrap(nil)
	a.must(a.open())
	a.must(a.RollBack())
}

func (a *archive) setTrap() {
	fault := a.IntN(4)
	a.disk.SetTrap(&sim.Trap{
		On:   []sim.Operation{sim.Sync, sim.Write, sim.SyncDir | sim.Name}[a.IntN(3)],
		Path: []string{"", historyName, ".log", volumesName}[a.IntN(4)], Skip: a.IntN(4),
		Spring: func() error {
			switch fault {
			case 0:
				return os.ErrDeadlineExceeded
			case 1:
				a.disk.Kill()
			default:
				a.disk.LosePower()
			}
			return nil
		},
	})
}

func (a *archive) randomStep() error {
	switch n := a.IntN(100); {
	case n < 8:
		a.setTrap()
	case n < 10:
		a.disk.LosePower()
		return sim.ErrKilled
	case n < 20:
		time.Sleep(time.Duration(a.IntN(3000)) * time.Millisecond)
	case n < 24:
		return a.send(a.changeVolumes)
	case n < 26:
		return a.catchUp(timeline.Point(a.IntN(3)), func() {})
	case n < 28:
		a.disk.SetFull(true)
		time.Sleep(time.Second)
		a.disk.SetFull(false)
		time.Sleep(time.Second)
	case n < 32:
		return a.readSlowly()
	case n < 34:
		return a.rewind()
	default:
		return a.send(func(c content, b *batch.Batch) {
			for range 1 + a.IntN(3) {
				a.change(c, b)
			}
		})
	}
	return a.Err()
}

func (a *archive) openRandomPoint() (*Snapshot, error) {
	for {
		snapshot, err := a.OpenPoint(point.Spec{Number: a.newest() - timeline.Point(a.IntN(min(30, int(a.newest()))))})
		if !errors.Is(err, history.ErrNoSuchPoint) {
			return snapshot, err
		}
	}
}

// readSlowly reads a point only once the group has moved on, and perhaps pruned it.
func (a *archive) readSlowly() error {
	snapshot, err := a.openRandomPoint()
	if err != nil {
		return err
	}
	defer snapshot.Close()
	for range 8 {
		if err := a.send(a.change); err != nil {
			return err
		}
		time.Sleep(time.Second)
	}
	return a.compare(snapshot)
}

func (a *archive) rewind() error {
	snapshot, err := a.openRandomPoint()
	if err != nil {
		return err
	}
	snapshot.Close()
	a.points[a.newest()+1] = a.points[snapshot.Position.Point]
	if _, err = a.Rewind(point.Spec{Number: snapshot.Position.Point}); errors.Is(err, history.ErrNoSuchPoint) {
		return nil // it has just expired
	}
	return err
}

func TestEveryPointRestoresAfterRandomChangesCrashesAndPruning(t *testing.T) {
	seeds := uint64(12)
	if os.Getenv("RMIRROR_TEST_LONG") != "" {
		seeds = 1000
	}
	for seed := range seeds {
		limits := []history.Limits{roomy, {Window: time.Hour, Bytes: 256 << 10}, {Window: 10 * time.Second, Bytes: 1 << 30}}[seed%3]
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withArchive(t, seed, limits, func(a *archive) {
				a.write(1)
				for range 120 {
					if err := a.randomStep(); errors.Is(err, disk.ErrDamaged) {
						a.t.Fatal(err)
					} else if err != nil {
						a.recover()
					}
				}
				a.recover()
				a.write(1)
				time.Sleep(time.Second)
				if oldest := a.requireAll(a.Store); (oldest == 1) != (limits == roomy) {
					a.t.Errorf("with the limits %+v, the oldest point is %d", limits, oldest)
				}
				if used := a.disk.Bytes("/" + historyName); used > 2*limits.Bytes { // small files take whole pages
					a.t.Errorf("the history takes %d bytes", used)
				}
			})
		})
	}
}
