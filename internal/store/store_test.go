package store

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/internal/timeline"
)

// mirror is a store in the mirror's role, on a simulated disk.
type mirror struct {
	*Store
	t    *testing.T
	disk *sim.Disk
}

var testLimits = Limits{JournalBytes: 1 << 20, BatchBytes: 64 << 10, GroupMemory: 4 << 20, SiteMemory: 8 << 20, CheckpointEvery: time.Second}

var oneVolume = block.Layout{LastID: 1, Volumes: []block.Volume{{ID: 1, Name: "data", Size: 1 << 20}}}

func withMirror(t *testing.T, test func(m *mirror)) {
	synctest.Test(t, func(t *testing.T) {
		m := &mirror{t: t, disk: sim.NewDisk(1, time.Millisecond)}
		m.must(Create(m.disk.Start(), "/", Identity{"db", 1}, Config{Role: Mirror, Settings: settings.Default()}, testLimits))
		m.open()
		defer func() { m.Close() }()
		m.commit(&batch.Batch{Head: batch.Head{Lineage: timeline.Lineage{{ID: 1, Term: 1, First: 1}}, Layout: &oneVolume}})
		test(m)
	})
}

func (m *mirror) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *mirror) open() {
	m.t.Helper()
	var err error
	m.Store, err = Open(&Site{FS: m.disk.Start(), Limits: testLimits}, "/")
	m.must(err)
	m.must(m.Start(func(State) error { return nil }))
}

// commit makes a batch the next point.
func (m *mirror) commit(b *batch.Batch) {
	m.t.Helper()
	next := m.nextHead()
	b.Point, b.Stamp, b.Parent = next.Point, next.Stamp, next.Parent
	m.must(m.Append(b, nil))
	m.must(m.Commit())
}

func filled(fill byte, size int) *batch.Batch {
	b := new(batch.Batch)
	b.Write(block.At(1, 0), bytes.Repeat([]byte{fill}, size))
	return b
}

func TestALargeBatchFitsAfterARestartHasWrappedTheJournal(t *testing.T) {
	withMirror(t, func(m *mirror) {
		m.commit(filled(1, 80<<10))
		m.must(m.Checkpoint())
		m.Close()
		m.open()
		m.commit(filled(2, 400<<10))
		if point := m.Durable().Position.Point; point != 3 {
			m.t.Errorf("the mirror is at point %d", point)
		}
	})
}

func TestAnIdleGroupLeavesItsDiskAlone(t *testing.T) {
	withMirror(t, func(m *mirror) {
		m.commit(filled(1, block.Size))
		time.Sleep(time.Minute)
		m.disk.SetTrap(&sim.Trap{On: sim.Read | sim.Write | sim.Sync | sim.SyncDir | sim.Name, Spring: func() error {
			m.t.Error("the disk was used")
			return nil
		}})
		time.Sleep(time.Hour)
		m.disk.SetTrap(nil)
	})
}

func TestMemoryStaysBoundedWhileTheImagesCannotBeWritten(t *testing.T) {
	withMirror(t, func(m *mirror) {
		m.disk.SetTrap(&sim.Trap{On: sim.Write, Path: "volumes", Spring: func() error {
			time.Sleep(time.Hour)
			return nil
		}})
		for i := range 100 {
			if m.commit(filled(byte(i), block.Size)); m.site.memory.Load() > testLimits.GroupMemory {
				m.t.Fatalf("%d batches hold %d bytes", i+1, m.site.memory.Load())
			}
		}
	})
}

func TestAChangeThatIsBeingSavedEndsBeforeTheStoreIsClosed(t *testing.T) {
	withMirror(t, func(m *mirror) {
		old, saved := m.Store, make(chan error, 1)
		go func() { saved <- old.Configure(func(c *Config) { c.Term = 7 }) }()
		synctest.Wait()
		m.Close()
		m.open()
		if err, term := <-saved, m.Config().Term; err != nil || term != 7 {
			m.t.Errorf("the next opening has term %d, and the change has ended with %v", term, err)
		}
	})
}
