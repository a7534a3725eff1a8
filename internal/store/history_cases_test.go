package store

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/point"
	"rmirror/internal/sim"
	"rmirror/internal/timeline"
)

// files lists the history's files of one kind. It ends the store's process.
func (a *archive) files(suffix string) (paths []string) {
	names, err := a.disk.Start().List("/" + historyName)
	a.must(err)
	for _, name := range names {
		if strings.HasSuffix(name, suffix) {
			paths = append(paths, path.Join("/", historyName, name))
		}
	}
	return paths
}

func (a *archive) size(path string) int64 {
	file, err := a.disk.Start().Open(path, disk.ReadOnly)
	a.must(err)
	info, err := file.Info()
	a.must(err)
	return info.Size
}

func (a *archive) remove(paths ...string) {
	for _, path := range paths {
		a.must(a.disk.Start().Remove(path))
	}
}

func (a *archive) refuses(spec point.Spec, parts ...string) {
	a.t.Helper()
	found, err := a.restoreFrom(a.Store, spec)
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			a.t.Fatalf("%q gives point %d, where a refusal with %q is due: %v", spec, found, part, err)
		}
	}
}

func (a *archive) finds(spec point.Spec, want timeline.Point) {
	a.t.Helper()
	if found, err := a.restoreFrom(a.Store, spec); err != nil || found != want {
		a.t.Fatalf("%q gives point %d, not %d: %v", spec, found, want, err)
	}
}

func at(times ...time.Time) point.Spec { return point.Spec{Times: times} }

func (a *archive) mark(name string) timeline.Point {
	a.must(a.send(func(_ content, b *batch.Batch) { b.Mark = name }))
	return a.newest()
}

// inSegments writes points 2 to 31 into three segments, each with its index on disk.
func (a *archive) inSegments() {
	for range 3 {
		a.write(10)
		a.restart(func() {})
		time.Sleep(time.Second)
	}
}

func TestPointsAreFoundByNumberMarkAndTime(t *testing.T) {
	withArchive(t, 1, roomy, func(a *archive) {
		began := time.Now()
		a.write(5)
		marked := a.mark("good")
		between := time.Now().Add(time.Second / 2)
		a.write(5)
		a.mark("twice")
		a.mark("twice")
		for range 2 { // from pending batches, and then from the log
			a.finds(point.Spec{Mark: "good"}, marked)
			a.finds(at(between), marked)
			a.finds(at(time.Now()), 14)
			a.refuses(point.Spec{Mark: "twice"}, "ambiguous", "point 13 ", "point 14 ")
			a.refuses(point.Spec{Mark: "god"}, "good (point 7)", "from point 1 ")
			a.refuses(point.Spec{Number: 15}, "the newest is point 14 ")
			a.refuses(at(time.Now().Add(time.Hour)), "future", "the newest is point 14 ")
			a.refuses(at(began.Add(-time.Hour)), "the oldest is point 1 ")
			a.refuses(at(between, between.Add(time.Second)), "ambiguous", "point 7 ", "point 8 ")
			a.must(a.Checkpoint())
		}
	})
}

func TestACatchUpLeavesAGapAndKeepsThePointsBeforeIt(t *testing.T) {
	withArchive(t, 2, roomy, func(a *archive) {
		a.write(5)
		time.Sleep(time.Minute)
		during := time.Now()
		time.Sleep(time.Minute)
		a.must(a.catchUp(10, func() { a.requireAll(a.Store) }))
		a.write(2)
		a.refuses(point.Spec{Number: 10}, "gap", "point 6 ", "point 17 ")
		a.refuses(at(during), "gap", "point 6 ", "point 17 ")
		if spans := a.spans(a.Store); len(spans) != 2 || a.requireAll(a.Store) != 1 {
			a.t.Errorf("the spans are %+v", spans)
		}
	})
}

func TestPointsOfAnAbandonedLineageGiveUpTheirNumbersAndStillRestore(t *testing.T) {
	withArchive(t, 3, roomy, func(a *archive) {
		a.write(6)
		a.mark("lost")
		a.write(2)
		abandoned, b := maps.Clone(a.points), new(batch.Batch)
		b.Head = batch.Head{Point: 9, Stamp: a.Head().Position.Stamp - 1, Step: timeline.Step{CatchUp: 1, Number: 1, Epoch: 2},
			Lineage: a.Head().Position.Lineage.With(timeline.Epoch{ID: 2, Term: 2, First: 6})}
		maps.DeleteFunc(a.points, func(number timeline.Point, _ content) bool { return number > 5 })
		a.points[9] = abandoned[10].clone()
		a.change(a.points[9], b)
		a.must(errors.Join(a.Append(b, nil), a.Commit()))
		for range 2 {
			a.requireAll(a.Store)
			a.refuses(point.Spec{Number: 7}, "gap", "point 5 ", "point 9 ")
			a.refuses(point.Spec{Mark: "lost"}, "restores as diverged:lost")
			a.refuses(point.Spec{Number: 11, Diverged: true}, "ends at point 10 ")
			a.points, abandoned = abandoned, a.points
			a.finds(point.Spec{Mark: "lost", Diverged: true}, 8)
			for number := timeline.Point(6); number <= 10; number++ {
				a.finds(point.Spec{Number: number, Diverged: true}, number)
			}
			a.points, abandoned = abandoned, a.points
			a.write(3)
			a.restart(func() {})
		}
	})
}

func TestAJumpOfThePrimarysClockNeitherReordersNorExpiresPoints(t *testing.T) {
	withArchive(t, 4, history.Limits{Window: time.Hour, Bytes: 1 << 30}, func(a *archive) {
		began := time.Now()
		for _, jump := range []time.Duration{0, -48 * time.Hour, 365 * 24 * time.Hour, 0} {
			a.clock = func() time.Time { return time.Now().Add(jump) }
			a.write(3)
		}
		time.Sleep(time.Minute)
		if oldest := a.requireAll(a.Store); oldest != 1 {
			a.t.Errorf("the history begins at point %d", oldest)
		}
		a.finds(at(began.Add(2500*time.Millisecond)), 3)
		a.refuses(at(time.Now()), "clock ran ahead between point 7 ", "the newest is point 13")
	})
}

func TestOnlyTheTimeThatTheMirrorRunsCountsTowardsTheWindow(t *testing.T) {
	withArchive(t, 5, history.Limits{Window: time.Hour, Bytes: 1 << 30}, func(a *archive) {
		a.write(3)
		a.restart(func() { time.Sleep(1000 * time.Hour) })
		time.Sleep(59 * time.Minute)
		a.must(a.restore(1))
		time.Sleep(10 * time.Minute)
		a.refuses(point.Spec{Number: 3}, "the oldest is point 4 ")

		// However old a point is, it lasts for a window after it was overwritten.
		time.Sleep(100 * time.Hour)
		a.write(1)
		time.Sleep(59 * time.Minute)
		a.must(a.restore(4))
		time.Sleep(10 * time.Minute)
		if used := a.disk.Bytes("/" + historyName); a.oldest() != 5 || used > block.Size {
			a.t.Errorf("an idle group keeps point %d, in %d bytes", a.oldest(), used)
		}
	})
}

func TestAnOpenPointOutlastsPruningAndDoesNotHoldItUp(t *testing.T) {
	limits := history.Limits{Window: time.Hour, Bytes: 512 << 10}
	withArchive(t, 6, limits, func(a *archive) {
		a.write(5)
		snapshot, err := a.OpenPoint(point.Spec{Number: 2})
		a.must(err)
		pinned := a.disk.Bytes("/" + historyName)
		a.write(300)
		if used := a.disk.Bytes("/" + historyName); a.oldest() < 100 || used > limits.Bytes*5/4+pinned {
			a.t.Errorf("the history begins at point %d, and takes %d bytes", a.oldest(), used)
		}
		a.must(a.compare(snapshot))
		a.restart(a.disk.LosePower) // with the pruned segments still there
		a.requireAll(a.Store)
	})
}

func TestARemovedVolumeKeepsItsImageForTheWindowWhateverItsSize(t *testing.T) {
	withArchive(t, 7, history.Limits{Window: time.Hour, Bytes: 64 << 10}, func(a *archive) {
		a.write(50)
		before := a.newest()
		a.must(a.send(func(c content, b *batch.Batch) {
			clear(c)
			b.Layout = c.layout(a.lastID)
		}))
		a.must(a.Checkpoint())
		a.restart(func() {})
		a.must(a.restore(before))
		time.Sleep(2 * time.Hour)
		if used := a.disk.Bytes("/" + volumesName); used > 0 {
			a.t.Errorf("the image still takes %d bytes", used)
		}
	})
}

func TestTheIndexIsRebuiltFromTheLogAlone(t *testing.T) {
	for name, spoil := range map[string]func(a *archive, run string){
		"missing":     func(a *archive, run string) { a.remove(run) },
		"bad summary": func(a *archive, run string) { a.disk.Rot(run, 40) },
		"bad page":    func(a *archive, run string) { a.disk.Rot(run, a.size(run)-30) },
	} {
		t.Run(name, func(t *testing.T) {
			withArchive(t, 8, roomy, func(a *archive) {
				marked := a.mark("first")
				a.inSegments()
				for range 2 {
					a.restart(func() {
						runs := a.files(".idx")
						if len(runs) != 3 {
							a.t.Fatalf("the index is %v", runs)
						}
						for _, run := range runs {
							spoil(a, run)
						}
					})
					if a.finds(point.Spec{Mark: "first"}, marked); a.requireAll(a.Store) != 1 {
						a.t.Error("points are missing")
					}
					time.Sleep(time.Second)
				}
			})
		})
	}
}

// requireDamageBefore checks that no point restores wrongly, that the oldest is refused, and that all from one on restore.
func (a *archive) requireDamageBefore(safe timeline.Point) {
	a.t.Helper()
	for number := timeline.Point(1); number <= a.newest(); number++ {
		if err := a.restore(number); err != nil && (number >= safe || !errors.Is(err, disk.ErrDamaged)) {
			a.t.Fatalf("point %d: %v", number, err)
		}
	}
	view, err := a.History()
	a.must(err)
	defer view.Close()
	found, err := view.Check(func(_, _ int64) error { return nil })
	if a.must(err); found == nil || found.Safe.Point > safe {
		a.t.Errorf("a check finds: %v", found)
	}
}

func TestDamageIsReportedForOlderPointsAndSparesNewerOnes(t *testing.T) {
	for name, spoil := range map[string]func(a *archive, segment string){
		"a flipped bit": func(a *archive, segment string) { a.disk.Rot(segment, 20) },
		"a flipped bit, and no index": func(a *archive, segment string) {
			a.disk.Rot(segment, a.size(segment)/2)
			a.remove(a.files(".idx")...)
		},
		"a missing segment": func(a *archive, segment string) { a.remove(segment) },
	} {
		t.Run(name, func(t *testing.T) {
			withArchive(t, 9, roomy, func(a *archive) {
				a.inSegments()
				a.restart(func() { spoil(a, a.files(".log")[1]) })
				a.refuses(point.Spec{Number: 11}, "damaged")
				a.write(3)
				a.requireDamageBefore(21)
			})
		})
	}
}

// The batches are in the images, and still in the journal. To take their damaged entries
// for a torn write, and record them again, would record the new content as the old.
func TestDamageToTheEndOfTheLogIsNotTakenForATornWrite(t *testing.T) {
	withArchive(t, 10, roomy, func(a *archive) {
		a.limits.CheckpointEvery = time.Hour
		a.restart(func() {})
		for fill := range byte(3) {
			a.must(a.send(func(c content, b *batch.Batch) {
				c[1][0] = 1 + fill
				b.Write(block.At(1, 0), c[1][:block.Size])
			}))
			time.Sleep(time.Second)
		}
		a.restart(func() {
			segment := a.files(".log")[0]
			a.disk.Rot(segment, a.size(segment)-1)
		})
		a.write(2)
		a.refuses(point.Spec{Number: 3}, "damaged", "point 4 ")
		a.requireDamageBefore(4)
	})
}

func TestABitThatFlipsInAnImageIsNotRestoredAsAnOlderVersion(t *testing.T) {
	withArchive(t, 11, roomy, func(a *archive) {
		for _, length := range []int{block.Size, 1} {
			a.must(a.send(func(c content, b *batch.Batch) {
				copy(c[1], slices.Repeat([]byte{byte(length + 7)}, length))
				b.Write(block.At(1, 0), c[1][:block.Size])
			}))
		}
		a.must(a.Checkpoint())
		a.restart(func() { a.disk.Rot("/volumes/1.img", 100) })
		a.refuses(point.Spec{Number: 2}, "the image has changed on disk")
	})
}

func TestAFullDiskStallsAMirrorAndCostsItNoHistory(t *testing.T) {
	withArchive(t, 12, roomy, func(a *archive) {
		a.write(10)
		a.disk.SetTrap(&sim.Trap{On: sim.Write, Path: ".log", Spring: func() error {
			a.disk.SetFull(true)
			return nil
		}})
		for a.Stalled() == nil {
			if err := a.send(a.change); err != nil && !disk.IsFull(err) {
				a.t.Fatal(err)
			}
			time.Sleep(time.Second)
		}
		a.requireAll(a.Store)
		a.disk.SetFull(false)
		time.Sleep(time.Second)
		if a.write(3); a.requireAll(a.Store) != 1 {
			a.t.Error("points are missing")
		}
	})
}

func TestHistoryThatIsSwitchedOffIsDeletedAndBeginsAfresh(t *testing.T) {
	withArchive(t, 13, roomy, func(a *archive) {
		a.write(3)
		a.restart(func() { a.limits.History, a.limits.CheckpointEvery = history.Limits{}, time.Hour })
		a.must(a.send(a.change))
		time.Sleep(time.Second)
		a.restart(func() {
			if a.limits.History = roomy; len(a.files(".log")) > 0 {
				a.t.Error("the log is still there")
			}
		})
		if a.write(3); a.requireAll(a.Store) != 5 {
			a.t.Errorf("the history begins at point %d", a.oldest())
		}
	})
}

func TestALongHistoryHasFewFilesAndAReadTouchesLittleOfIt(t *testing.T) {
	withArchive(t, 14, roomy, func(a *archive) {
		const volumeBlocks, points = 200, 700
		a.must(a.send(func(c content, b *batch.Batch) {
			c[1] = make([]byte, volumeBlocks*block.Size)
			b.Layout = c.layout(a.lastID)
		}))
		data := slices.Repeat([]byte{1}, volumeBlocks*block.Size)
		for i := range points { // they keep no reference, which would take too long
			last := a.Head().Position
			b := &batch.Batch{Head: batch.Head{Point: last.Point + 1, Stamp: last.Stamp + 1, Parent: last.Stamp}}
			copy(data, fmt.Sprint(i, " "))
			b.Write(block.At(1, 0), data[:block.Size])
			if half := block.Span(1, block.Size, volumeBlocks/2*block.Size); i%2 == 0 {
				b.Write(half.Start, data[block.Size:][:half.Bytes()])
			} else {
				b.Zero(half)
			}
			a.must(errors.Join(a.Append(b, nil), a.Commit()))
		}
		a.must(a.Checkpoint())
		a.restart(func() {})
		time.Sleep(time.Second)

		const allowed = 250 // reads, where each point has several entries
		a.disk.SetTrap(&sim.Trap{On: sim.Read, Skip: allowed, Spring: func() error { return errors.New("it takes too many reads") }})
		snapshot, err := a.OpenPoint(point.Spec{Number: 13})
		a.must(err)
		got := make([]byte, block.Size)
		if a.must(snapshot.ReadBlocks(got, block.At(1, 0))); !strings.HasPrefix(string(got), "10 ") {
			a.t.Errorf("the block begins with %.5q", got)
		}
		snapshot.Close()
		a.disk.SetTrap(nil)
		if runs := a.files(".idx"); len(runs) != 1 {
			a.t.Errorf("the index of one segment is %v", runs)
		}
	})
}
