package volume

import (
	"sync"
	"time"

	"rmirror/batch"
	"rmirror/internal/effort"
	"rmirror/internal/meter"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/pipeline"
)

// encoder is the primary's first stage: it assembles and compresses each sealed
// batch, while the images still hold the state before it, and publishes it. The
// feeds are the second stage. Both report their times to the controller, which sets
// the store's pace.
type encoder struct {
	group   *Group
	site    *effort.Site
	threads int
	warmer  *effort.Warmer
	timer   meter.Timer

	mu             sync.Mutex
	settings       settings.Settings
	controller     *pipeline.Controller
	chooser        effort.Chooser
	last           effort.Effort
	lastTook       time.Duration
	encoded, saved int64
}

func newEncoder(g *Group, site *effort.Site, threads int) *encoder {
	s := g.store.Config().Settings
	return &encoder{
		group: g, site: site, threads: threads, settings: s, chooser: effort.NewChooser(),
		warmer:     effort.NewWarmer(site, g.store),
		controller: pipeline.NewController(s.Tuning(), pipeline.InitialInterval),
	}
}

func (e *encoder) retune(s settings.Settings) {
	e.adapt(func() {
		e.settings = s
		e.controller.Tune(s.Tuning())
	})
	e.warmer.Enable(len(e.group.feeds.All()) > 0 && (s.Delta == settings.DeltaAuto || s.Delta == settings.DeltaDeep))
}

// adapt runs change under mu, and passes on the pace that results.
func (e *encoder) adapt(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
	pace := store.Pace{Interval: e.controller.Interval(), MaxRequests: e.controller.BatchLimit()}
	if e.settings.Batching == settings.BestEffort {
		pace = store.Pace{MaxRequests: batch.MaxExtents}
	}
	if !e.settings.Coalesce {
		pace.MaxRequests = 1
	}
	e.group.store.SetPace(pace)
}

func (e *encoder) run() error {
	st := e.group.store
	for {
		sealed, err := st.NextToRelease(st.Context())
		if err != nil {
			return err
		}
		links := e.group.feeds.Links()
		if sealed.Foreign {
			e.warmer.Add(sealed.Layout.Growth(sealed.Before))
		}
		var took time.Duration
		err = e.group.backlog.Publish(sealed, func(into []byte) ([]byte, error) {
			start := time.Now()
			defer func() { took = time.Since(start) }()
			return e.encode(into, sealed, links)
		})
		if err != nil {
			return err
		}

		var overlaps bool
		var interval time.Duration
		e.adapt(func() {
			overlaps, interval, e.lastTook = e.settings.Pipeline.Overlaps(), e.controller.Interval(), took
			switch {
			case !links.Streaming: // no mirror waits for small batches
				e.controller.StageDone(e.settings.Tuning().MaxInterval)
			case overlaps:
				e.controller.StageDone(took)
			}
			if took > 0 {
				e.controller.Processed(sealed.Requests, took)
			}
		})
		if !overlaps {
			e.awaitSent(sealed, interval)
		}
	}
}

// awaitSent makes one stage of the two. Writers must not wait for the link, so it
// waits only for mirrors that have kept up, and not while memory is short.
func (e *encoder) awaitSent(sealed *store.Sealed, limit time.Duration) {
	for _, f := range e.group.feeds.All() {
		if !e.group.store.Waiting().Crowded {
			f.AwaitSent(sealed.Point, limit)
		}
	}
}

func (e *encoder) encode(into []byte, sealed *store.Sealed, links effort.Links) ([]byte, error) {
	st := e.group.store
	load := effort.Load{Links: links, Bytes: sealed.Bytes(), Opened: sealed.Opened, Crowded: st.Waiting().Crowded}
	e.mu.Lock()
	s, chosen := e.settings, e.chooser.ForStream(e.settings, load)
	e.mu.Unlock()
	options := batch.Options{Workers: s.Pipeline.Workers(e.threads), Before: st.Before(sealed), Layout: sealed.Before, Index: e.site.Index}
	if sealed.Replayed {
		chosen, options.Before = effort.ForReplay(s), nil
	}
	if chosen.Delta != batch.Deep {
		e.warmer.Add(sealed.Written)
	}
	e.warmer.Pause(chosen.Delta != batch.Deep && !sealed.Replayed)

	encoded, err := e.measure(into, sealed.Batch, chosen, options)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.encoded += int64(len(encoded))
	e.saved += max(0, sealed.Received-int64(len(encoded)))
	return encoded, err
}

func (e *encoder) measure(into []byte, b *batch.Batch, chosen effort.Effort, options batch.Options) ([]byte, error) {
	options.Compression, options.Delta = chosen.Compression, chosen.Delta
	start := time.Now()
	encoded, err := batch.Encode(into, b, options)
	e.timer.Since(start)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.last = chosen
	e.chooser.Measured(chosen, b.Bytes(), int64(len(encoded)), time.Since(start))
	return encoded, err
}

// EncodeStep implements feed.Primary.
func (e *encoder) EncodeStep(into []byte, step *batch.Batch) ([]byte, error) {
	links := e.group.feeds.Links()
	e.mu.Lock()
	s, chosen := e.settings, e.chooser.ForCatchUp(e.settings, links)
	e.mu.Unlock()
	return e.measure(into, step, chosen, batch.Options{Workers: s.Pipeline.Workers(e.threads)})
}

// Sent implements feed.Primary.
func (e *encoder) Sent(took time.Duration) {
	e.adapt(func() {
		if !e.settings.Pipeline.Overlaps() {
			took += e.lastTook
		}
		e.controller.StageDone(took)
	})
}

// Replied implements feed.Primary.
func (e *encoder) Replied(took time.Duration) { e.adapt(func() { e.controller.Replied(took) }) }

func (e *encoder) report(into *report.Group) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.settings.Batching == settings.Adaptive {
		into.IntervalMillis = e.controller.Interval().Seconds() * 1000
	}
	into.EncodedBytes, into.SavedBytes, into.Effort = e.encoded, e.saved, e.last.String()
}
