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

// Witness is one peer, and what it has said to Collect.
type Witness struct {
	Address string
	wire.Welcome
	// Err is why the peer could not be heard to the end.
	Err error
}

// Collect appends to a store the batches after its point that peers hold in memory, and
// commits them. If run is not 0, it takes only what that run of the primary sent. Nothing
// else may append meanwhile. An error is the store's own.
func (s *Site) Collect(ctx context.Context, st *store.Store, peers []string, run timeline.ID) ([]Witness, error) {
	for {
		before := st.Head().Position
		witnesses := s.collectOnce(ctx, st, peers, run)
		if err := errors.Join(st.Commit(), context.Cause(ctx)); err != nil {
			return nil, err
		}
		// One peer's batches may have brought another's within reach.
		at := st.Head().Position
		ahead := func(w Witness) bool { return w.Err == nil && w.Position.Newer(at) }
		if at.SamePoint(before) || !slices.ContainsFunc(witnesses, ahead) {
			return witnesses, nil
		}
	}
}

func (s *Site) collectOnce(ctx context.Context, st *store.Store, peers []string, run timeline.ID) []Witness {
	witnesses, links := make([]Witness, len(peers)), make([]link, len(peers))
	asking, cancel := context.WithTimeoutCause(ctx, collectTimeout, errNoAnswer)
	defer cancel()
	var asked sync.WaitGroup
	for i, address := range peers {
		hello := wire.Hello{
			Intent: wire.Collect, Group: st.Identity(), Address: address, Position: st.Head().Position,
			Briefing: wire.Briefing{Settings: st.Config().Settings},
		}
		asked.Go(func() {
			w := &witnesses[i]
			if links[i], w.Err = s.connect(asking, hello); w.Err != nil && asking.Err() != nil {
				w.Err = context.Cause(asking)
			}
			w.Address, w.Welcome = address, links[i].welcome
		})
	}
	asked.Wait()

	// A peer may hold a branch that the primary gave up after a crash.
	var newest timeline.Position
	for _, w := range witnesses {
		if w.Err == nil && (run == 0 || w.Run == run) && w.Position.Newer(newest) {
			newest = w.Position
		}
	}
	for i := range witnesses {
		w := &witnesses[i]
		if w.Err != nil {
			continue
		}
		if run == 0 || w.Run == run {
			stop := context.AfterFunc(ctx, links[i].Close)
			w.Err = s.take(links[i], st, timeline.Common(newest, w.Position))
			stop()
		}
		links[i].Close()
	}
	return witnesses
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
