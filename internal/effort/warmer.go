package effort

import (
	"time"

	"rmirror/internal/block"
	"rmirror/internal/delta"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
)

// Site is what the encoders of one site share.
type Site struct {
	Index *delta.Index
	// reach is the amount of data that fills the index.
	reach   int64
	warming monitor.Turn
}

// NewSite returns a site whose index of anchors takes a fixed amount of memory.
func NewSite(indexBytes int) *Site {
	return &Site{Index: delta.NewIndex(indexBytes), reach: 32 * int64(indexBytes), warming: monitor.NewTurn()}
}

// Warmer indexes, in the background, data that deep encoding has not seen: what the
// volumes held at the start, what was adopted, and what was sent with less effort.
// One group of a site warms at a time, and it yields to writers.
type Warmer struct {
	site  *Site
	store *store.Store

	mu              monitor.Monitor
	cold            block.Set
	budget          int64 // more than the index holds would only push out what is in it
	enabled, paused bool
}

// NewWarmer returns a warmer for a group's present volumes. It waits for Enable.
func NewWarmer(site *Site, st *store.Store) *Warmer {
	w := &Warmer{site: site, store: st}
	w.Add(st.Head().Layout.Growth(block.Layout{}))
	return w
}

// Add names blocks that the index lacks.
func (w *Warmer) Add(extents []block.Extent) {
	w.mu.Update(func() {
		w.cold.Add(extents...)
		w.cold.Coarsen(64 << 10)
		w.budget = w.site.reach
	})
}

// Enable says whether the group's settings have any use for the index.
func (w *Warmer) Enable(enabled bool) { w.mu.Update(func() { w.enabled = enabled }) }

// Pause says whether the encoder is saving CPU at present.
func (w *Warmer) Pause(paused bool) { w.mu.Update(func() { w.paused = paused }) }

// Run warms the index until the store ends.
func (w *Warmer) Run() {
	ctx := w.store.Context()
	for {
		w.mu.Lock()
		err := w.mu.Await(ctx, func() bool { return w.enabled && !w.paused && !w.cold.Empty() })
		extents := store.NextToGather(&w.cold)
		w.mu.Unlock()
		if err != nil {
			return
		}
		w.site.warming.Take()
		start := time.Now()
		covered, read := w.index(extents)
		if w.store.Waiting().Bytes > 0 {
			_ = monitor.Sleep(ctx, 3*time.Since(start)) // the next Await sees the end
		}
		w.site.warming.Done()
		w.mu.Update(func() {
			if w.budget -= read; w.budget <= 0 {
				w.cold = block.Set{}
			}
			w.cold.Remove(covered...)
		})
		if ctx.Err() != nil {
			return
		}
	}
}

// index indexes the first part of the extents. What cannot be read is skipped, as
// the index is only a hint.
func (w *Warmer) index(extents []block.Extent) (covered []block.Extent, read int64) {
	b, covered, err := store.Gather(w.store.Released(), extents, 1<<20)
	if err != nil {
		return extents, 0
	}
	defer b.Release()
	for _, e := range b.Written() {
		at := e.Start
		for data := range b.Data(e) {
			w.site.Index.Add(at, data)
			at += block.Address(len(data) / block.Size)
		}
	}
	return covered, max(b.Bytes(), 256<<10)
}
