package store

import (
	"errors"
	"syscall"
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

// scramble commits a point that replaces all of the first volume with noise.
func (a *archive) scramble() {
	a.t.Helper()
	a.must(a.send(func(c content, b *batch.Batch) {
		for i := range c[1] {
			c[1][i] = byte(a.Uint32())
		}
		b.Write(block.At(1, 0), c[1])
	}))
	a.must(a.Checkpoint())
}

// promote makes the site a primary without mirrors.
func (a *archive) promote() {
	a.t.Helper()
	first := a.newest() + 1
	a.must(a.Checkpoint())
	a.must(a.Configure(func(c *Config) { c.Role, c.Term, c.First = Primary, 9, first }))
	a.restart(func() {})
	go releaseAll(a.Store)
	a.points[first] = a.points[first-1]
	a.must(errors.Join(a.BeginTerm(), a.Checkpoint()))
}

func releaseAll(st *Store) {
	for {
		b, err := st.NextToRelease(st.Context())
		if err != nil {
			return
		}
		st.Release(b)
	}
}

func (a *archive) failWrite(path string) {
	a.disk.SetTrap(&sim.Trap{On: sim.Write, Path: path, Spring: func() error { return syscall.ENOSPC }})
}

func TestAMarkLastsAsLongAsItsPoint(t *testing.T) {
	withArchive(t, 15, history.Limits{Window: time.Hour, Bytes: 1 << 30}, func(a *archive) {
		a.write(3)
		friday := a.mark("friday")
		time.Sleep(72 * time.Hour)
		a.restart(func() {})
		a.finds(point.Spec{Mark: "friday"}, friday)
		a.write(3)
		time.Sleep(59 * time.Minute)
		a.finds(point.Spec{Mark: "friday"}, friday)
		time.Sleep(10 * time.Minute)
		a.refuses(point.Spec{Mark: "friday"}, "there are no marks")
	})
}

func TestARewindThatIsCutShortDoesNotPushItsOwnPointOutOfTheHistory(t *testing.T) {
	const volumeBytes = 48 * block.Size
	limits := history.Limits{Window: time.Hour, Bytes: volumeBytes * 5 / 4}
	withArchive(t, 16, limits, func(a *archive) {
		a.limits.BatchBytes = volumeBytes / 12
		a.restart(func() {})
		a.scramble()
		good := a.newest()
		a.scramble()
		a.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: journalName, Skip: 9, Spring: func() error {
			time.Sleep(time.Second) // for the applier, and for pruning
			a.disk.LosePower()
			return nil
		}})
		if _, err := a.Rewind(point.Spec{Number: good}); err == nil {
			a.t.Fatal("the rewind was not cut short")
		}
		a.restart(func() {})
		time.Sleep(2 * time.Hour)
		a.must(errors.Join(a.RollBack(), a.Checkpoint()))
		time.Sleep(time.Second)

		a.points[a.newest()+1] = a.points[good]
		_, err := a.Rewind(point.Spec{Number: good})
		a.must(errors.Join(err, a.restore(a.newest())))
		a.promote()
		time.Sleep(time.Second)
		if used := a.disk.Bytes("/" + historyName); used > 2*limits.Bytes {
			a.t.Errorf("the history still takes %d bytes", used)
		}
	})
}

func TestARewindRefusesAPointWhoseRemovedVolumeHasLostItsImage(t *testing.T) {
	withArchive(t, 17, roomy, func(a *archive) {
		a.scramble()
		before := a.newest()
		a.must(a.send(func(c content, b *batch.Batch) {
			clear(c)
			b.Layout = c.layout(a.lastID)
		}))
		a.must(a.Checkpoint())
		a.restart(func() { a.remove("/volumes/1.img") })
		if _, err := a.Rewind(point.Spec{Number: before}); !disk.IsMissing(err) || a.newest() != before+1 {
			a.t.Errorf("the group has come to point %d: %v", a.newest(), err)
		}
	})
}

func TestAPromotedSiteKeepsAHistoryThatBeginsOnALongerBranch(t *testing.T) {
	withArchive(t, 18, history.Limits{Window: time.Hour, Bytes: 1 << 30}, func(a *archive) {
		a.write(20)
		time.Sleep(2 * time.Hour)
		last, b := a.Head().Position, new(batch.Batch)
		b.Head = batch.Head{Point: 6, Stamp: last.Stamp + 1, Step: timeline.Step{CatchUp: 1, Number: 1, Epoch: 2},
			Lineage: last.Lineage.With(timeline.Epoch{ID: 2, Term: 2, First: 6})}
		a.points[6] = a.points[last.Point]
		a.must(errors.Join(a.Append(b, nil), a.Commit()))
		a.write(3)
		a.promote()
		a.must(a.restore(6))
	})
}

func TestAPromotedSiteGivesUpItsOldestHistoryWhereverItsDiskIsFull(t *testing.T) {
	for name, fail := range map[string]func(a *archive){
		"the history": func(a *archive) { a.failWrite(".log") },
		"an image":    func(a *archive) { a.failWrite(volumesName) },
		"the journal": func(a *archive) {
			a.disk.SetFull(true)
			a.disk.SetTrap(&sim.Trap{On: sim.Name, Path: ".log", Spring: func() error {
				a.disk.SetFull(false)
				return nil
			}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			withArchive(t, 19, roomy, func(a *archive) {
				a.inSegments()
				a.promote()
				fail(a)
				data := make([]byte, 48*block.Size)
				for i := range 4 { // more than the journal has allocated
					data[0] = byte(i)
					_, err := a.Write(1, []block.Change{{Range: block.Range{Length: int64(len(data))}, Data: data}})
					a.must(err)
				}
				_, err := a.Seal()
				if a.must(errors.Join(err, a.Checkpoint())); a.oldest() != 11 {
					a.t.Errorf("the history begins at point %d", a.oldest())
				}
				a.must(a.restore(11))
			})
		})
	}
}

func TestOnAFullDiskADrillGivesUpAllItsRoom(t *testing.T) {
	for name, occupy := range map[string]func(a *archive, d *Drill){
		"its writes": func(a *archive, d *Drill) {
			_, err := d.Apply([]block.Change{{Range: block.Range{Length: d.Size()}, Data: a.points[2][1]}})
			a.must(err)
		},
		"pruned history": func(a *archive, _ *Drill) {
			a.scramble()
			time.Sleep(2 * time.Hour)
		},
	} {
		t.Run(name, func(t *testing.T) {
			withArchive(t, 20, history.Limits{Window: time.Hour, Bytes: 1 << 30}, func(a *archive) {
				a.scramble()
				a.scramble()
				time.Sleep(30 * time.Minute)
				snapshot, err := a.OpenPoint(point.Spec{Number: 2})
				a.must(err)
				a.must(a.AddDrills(snapshot, []string{"drill"}, snapshot.Layout.Volumes))
				snapshot.Close()
				d := a.Drill("drill")
				occupy(a, d)

				a.failWrite(".log")
				a.mark("full")
				time.Sleep(2 * time.Hour)
				if used := a.disk.Bytes("/"+historyName) + a.disk.Bytes("/"+snapshotsName); used > block.Size {
					a.t.Errorf("%d bytes are still taken", used)
				}
				if err := d.ReadAt(make([]byte, block.Size), 0); !disk.IsFull(err) {
					a.t.Errorf("a read gives: %v", err)
				}
				a.must(a.RemoveDrill(d))
			})
		})
	}
}

func TestMakingRoomDuringReplayDeletesNoImageThatTheJournalNeeds(t *testing.T) {
	withArchive(t, 21, roomy, func(a *archive) {
		a.limits.CheckpointEvery = time.Hour
		a.inSegments()
		a.promote()
		_, err := a.Write(1, []block.Change{{Range: block.Range{Length: 1}, Data: []byte{1}}})
		a.must(errors.Join(err, a.AddVolume("new", block.Size)))
		added, _ := a.Head().Layout.ByName("new")
		a.Close()
		a.disk.SetTrap(&sim.Trap{On: sim.Read, Path: a.images.Path(added.ID), Skip: 1, Spring: func() error {
			a.failWrite(volumesName)
			time.Sleep(time.Second) // the image is open, and its batch is not replayed yet
			return nil
		}})
		st, err := Open(&Site{FS: a.disk.Start(), Limits: a.limits}, "/")
		a.must(err)
		a.Store = st
		go releaseAll(st)
		a.must(st.Start(func(State) error { return nil }))
		if a.oldest() == 1 || !a.images.Has(added.ID) {
			a.t.Errorf("the history begins at point %d, and the images are %v", a.oldest(), a.images.IDs())
		}
	})
}

func TestARewindThatOutgrowsTheHistoryKeepsWhatItUndoes(t *testing.T) {
	withArchive(t, 21, history.Limits{Window: time.Hour, Bytes: 60 * block.Size}, func(a *archive) {
		a.scramble()
		good := a.newest()
		a.scramble()
		undone := a.Head().Position
		a.points[undone.Point+1] = a.points[good]
		_, err := a.Rewind(point.Spec{Number: good})
		a.must(err)
		a.promote()
		time.Sleep(time.Minute)
		snapshot, err := a.OpenDiverged(undone)
		a.must(err)
		defer snapshot.Close()
		a.must(a.compare(snapshot))
	})
}

func TestASiteThatIsPromotedWithAnEmptyHistoryKeepsThePointThatItBeganFrom(t *testing.T) {
	withArchive(t, 22, history.Limits{Window: time.Hour, Bytes: 1 << 30}, func(a *archive) {
		a.write(3)
		time.Sleep(72 * time.Hour)
		last := a.newest()
		a.promote()
		a.must(a.restore(last))
	})
}

func TestAnIndexThatCannotBeReadIsRebuilt(t *testing.T) {
	withArchive(t, 23, roomy, func(a *archive) {
		a.inSegments()
		for skip := range 8 { // its headers, and then its pages
			failed := false
			a.restart(func() {
				a.disk.SetTrap(&sim.Trap{On: sim.Read, Path: ".idx", Skip: skip * 3, Spring: func() error {
					failed = true
					return syscall.EIO
				}})
			})
			if a.requireAll(a.Store); !failed && skip == 0 {
				a.t.Fatal("no index was read")
			}
		}
	})
}
