package store

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
)

// writer is a primary that nothing seals, and the batch that its writes would make.
type writer struct {
	*mirror
	whole *batch.Batch
	image []byte
}

func withWriter(t *testing.T, test func(w *writer)) {
	withMirror(t, func(m *mirror) {
		w := &writer{m, new(batch.Batch), make([]byte, 1<<20)}
		w.commit(filled(9, 80<<10)) // so that the ring wraps early, with little room before its tail
		copy(w.image, bytes.Repeat([]byte{9}, 80<<10))
		w.must(w.Checkpoint())
		test(w)
	})
}

// change is a write, or zeroes for fill 0. Unless it is lost, the journal has it.
func (w *writer) change(offset, length int64, fill byte, lost bool) {
	c := block.Change{Range: block.Range{Offset: offset, Length: length}}
	if fill == 0 {
		clear(w.image[offset:][:length])
		w.whole.Zero(block.Span(1, offset, length))
	} else {
		c.Data = bytes.Repeat([]byte{fill}, int(length))
		copy(w.image[offset:], c.Data)
		w.whole.Write(block.At(1, offset), c.Data)
	}
	if !lost {
		w.SetPace(Pace{MaxRequests: 100})
		_, err := w.Write(1, []block.Change{c})
		w.must(err)
	}
}

// getBack restarts, and appends the whole batch as if a peer had held it.
func (w *writer) getBack() {
	w.Close()
	w.open()
	stuck := time.AfterFunc(time.Minute, w.Close)
	w.commit(w.whole)
	stuck.Stop()
	for _, when := range []string{"at once", "after replay"} {
		got := make([]byte, len(w.image))
		w.must(w.Sealed().ReadBlocks(got, block.At(1, 0)))
		if !bytes.Equal(got, w.image) {
			w.t.Fatalf("the volume is wrong %s", when)
		}
		w.Close()
		w.open()
	}
}

func TestALostBatchComesBackThoughItsStartFillsTheJournal(t *testing.T) {
	withWriter(t, func(w *writer) {
		w.change(0, 128<<10, 0, false)
		w.change(0, 48<<10, 1, false)
		w.change(4<<10, 4<<10, 2, true)
		w.change(8<<10, 4<<10, 0, true)
		w.change(512<<10, 8<<10, 3, true)
		w.getBack()
	})
}

func TestARestartLeavesRoomForTheRestOfAnOpenBatch(t *testing.T) {
	withWriter(t, func(w *writer) {
		w.commit(filled(9, 80<<10)) // too large to wrap
		w.change(0, 4<<10, 0, false)
		w.must(w.Checkpoint())
		w.change(512<<10, 200<<10, 3, true)
		w.getBack()
	})
}

func TestAnOpenBatchThatBeginsWithAWrapOutlastsManyRestarts(t *testing.T) {
	withWriter(t, func(w *writer) {
		w.change(0, 72<<10, 1, false)
		w.change(512<<10, 4<<10, 3, true)
		for range 400 {
			w.Close()
			w.open()
			w.must(w.Checkpoint())
		}
		w.getBack()
	})
}

func TestOnlyWhatABatchAddsToItsStartIsJournaledAgain(t *testing.T) {
	withWriter(t, func(w *writer) {
		for offset := int64(0); offset < 160<<10; offset += 16 << 10 {
			w.change(offset, 4<<10, 0, false)
			w.change(offset+8<<10, 4<<10, 1, false)
		}
		w.change(8<<10, 4<<10, 0, true)
		w.change(16<<10, 4<<10, 2, true)
		zeroed, written := (&Sealed{Batch: w.whole}).indexed().beyond(w.queue.open)
		if !slices.Equal(zeroed, []block.Extent{block.Span(1, 8<<10, 1)}) || !slices.Equal(written, []block.Extent{block.Span(1, 16<<10, 1)}) {
			w.t.Errorf("it zeroes %v and writes %v", zeroed, written)
		}
		w.getBack()
	})
}
