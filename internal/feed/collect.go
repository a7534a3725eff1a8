package feed

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"rmirror/batch"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/transport"
)

// collectTimeout bounds the wait for peers to answer. Their batches may take longer.
const collectTimeout = 5 * time.Second

var errNoAnswer = errors.New("it does not answer")

// Testimony is what one peer has said to Collect.
type Testimony struct {
	Address string
	wire.Welcome
	// Err is why the peer could not be heard to the end.
	Err error
}

// Collect appends to a store the batches after its point that peers hold in memory, and
// commits them. If run is not 0, it takes only what that run of the primary sent. Nothing
// else may append meanwhile. An error is the store's own.
func (s *Site) Collect(ctx context.Context, st *store.Store, peers []string, run timeline.ID) ([]Testimony, error) {
	for {
		before := st.Head().Position
		testimonies := s.collectOnce(ctx, st, peers, run)
		if err := errors.Join(st.Commit(), context.Cause(ctx)); err != nil {
			return nil, err
		}
		// One peer's batches may have brought another's within reach.
		at := st.Head().Position
		ahead := func(t Testimony) bool { return t.Err == nil && t.Position.Newer(at) }
		if at.SamePoint(before) || !slices.ContainsFunc(testimonies, ahead) {
			return testimonies, nil
		}
	}
}

func (s *Site) collectOnce(ctx context.Context, st *store.Store, peers []string, run timeline.ID) []Testimony {
	testimonies, links := make([]Testimony, len(peers)), make([]link, len(peers))
	asking, cancel := context.WithTimeoutCause(ctx, collectTimeout, errNoAnswer)
	defer cancel()
	var asked sync.WaitGroup
	for i, address := range peers {
		hello := wire.Hello{
			Intent: wire.Collect, Group: st.Identity(), Address: address, Position: st.Head().Position,
			Briefing: wire.Briefing{Settings: st.Config().Settings},
		}
		asked.Go(func() {
			t := &testimonies[i]
			if links[i], t.Err = s.connect(asking, hello); t.Err != nil && asking.Err() != nil {
				t.Err = context.Cause(asking)
			}
			t.Address, t.Welcome = address, links[i].welcome
		})
	}
	asked.Wait()

	// A peer may hold a branch that the primary gave up after a crash.
	var newest timeline.Position
	for _, t := range testimonies {
		if t.Err == nil && (run == 0 || t.Run == run) && t.Position.Newer(newest) {
			newest = t.Position
		}
	}
	for i := range testimonies {
		t := &testimonies[i]
		if t.Err != nil {
			continue
		}
		if run == 0 || t.Run == run {
			stop := context.AfterFunc(ctx, links[i].Close)
			t.Err = s.take(links[i], st, timeline.Common(newest, t.Position))
			stop()
		}
		links[i].Close()
	}
	return testimonies
}

// take appends those of a peer's batches that follow the store's point, up to another.
func (s *Site) take(l link, st *store.Store, upTo timeline.Point) error {
	for st.Head().Position.Point < upTo {
		message, err := l.Receive(transport.MaxMessage, nil)
		switch {
		case err != nil:
			return err
		case message.Kind == wire.KindEnd:
			return nil
		case message.Kind != wire.KindBatch:
			return wire.Unexpected(message)
		}
		outline, _, err := batch.ReadOutline(message.Body)
		if err != nil {
			return err
		}
		if outline.Step != (timeline.Step{}) || store.CheckOrder(&outline.Head, st.Head().Position) != nil {
			continue // another peer has sent it, or nobody has the one before it
		}
		b, err := batch.Decode(message.Body, st.Sealed(), s.Threads)
		if err == nil {
			err = st.Append(b, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
