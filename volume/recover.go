package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"rmirror/internal/feed"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// ErrStageMissing means that a primary cannot get back writes that it may have answered
// from its peers' memory.
var ErrStageMissing = errors.New("flushed writes may be missing")

// recoverStage fetches the batches that reached the peers and not the local disk.
//
//	found                                          done
//	no exposure                                    nothing: the last run ended in order
//	a peer that knows of a newer primary           this site is fenced
//	no witnesses                                   take what the peers have, and serve
//	all but quorum-1 witnesses with their memory   the same, as one of them has each flush
//	fewer                                          ErrStageMissing, until the loss is accepted
func (g *Group) recoverStage(ctx context.Context, links *feed.Site, acceptLoss bool) error {
	config, before := g.store.Config(), g.store.Head().Position
	if config.Exposure == nil {
		return nil
	}
	ctx, done := monitor.Either(ctx, g.store.Context())
	defer done()
	// A witness may have been removed from the group a moment before the crash.
	asked := slices.Compact(slices.Sorted(slices.Values(slices.Concat(config.Mirrors, config.Exposure.Witnesses))))
	witnesses, err := links.Collect(ctx, g.store, asked, config.Exposure.Run)
	if err != nil {
		return err
	}
	at := g.store.Head().Position
	if at.Point > before.Point {
		g.log.Info("fetched the last stage from the peers", "from", before.Point, "to", at.Point)
	}
	for _, w := range witnesses {
		if w.Err == nil && w.Term > config.Term {
			return errors.Join(g.Fence(w.Term, w.Position), store.ErrClosed)
		}
	}
	if missing := missingStage(*config.Exposure, at, witnesses); missing != nil {
		if !acceptLoss {
			_ = g.store.Checkpoint() // each opening takes a little of the journal, and the wait may last for days
			return missing
		}
		g.log.Warn("going on without the last stage, as was asked", "point", at.Point)
	}
	cut := acceptLoss || !wasRestored(*config.Exposure, at, witnesses)
	return g.store.Configure(func(c *store.Config) {
		if c.Exposure = nil; cut {
			c.Cuts = append(slices.Clone(c.Cuts[max(0, len(c.Cuts)+1-wire.MaxCuts):]), at.Point)
		}
	})
}

// wasRestored reports whether a primary lacks more than power loss can take, as a copy
// of its folder does. Its mirrors must not give way to it without a command.
func wasRestored(exposure store.Exposure, at timeline.Position, witnesses []feed.Witness) bool {
	return slices.ContainsFunc(witnesses, func(w feed.Witness) bool {
		return w.Run != 0 && w.Position.Newer(at) && (w.Run != exposure.Run || w.Synced > at.Point)
	})
}

// missingStage says what may be lost by going on from a position, if anything may.
func missingStage(exposure store.Exposure, at timeline.Position, witnesses []feed.Witness) error {
	var doubts []string
	for _, w := range witnesses {
		switch {
		case !slices.Contains(exposure.Witnesses, w.Address):
		case w.Err != nil:
			doubts = append(doubts, fmt.Sprintf("%s cannot be asked (%v)", w.Address, w.Err))
		case w.Position.Newer(at):
			doubts = append(doubts, fmt.Sprintf("%s has point %d, but no longer in memory (promote --force there keeps it)", w.Address, w.Position.Point))
		case w.Run != exposure.Run:
			doubts = append(doubts, w.Address+" has lost its memory too")
		}
	}
	if len(doubts) < max(1, exposure.Quorum) {
		return nil
	}
	return fmt.Errorf("%w: those of one stage after point %d (%s) may have been in peers' memory alone when this site stopped, and %s; "+
		"bring the peers back, or give those writes up with vgchange --accept-loss",
		ErrStageMissing, at.Point, at.Stamp.Time().Format(time.RFC3339), strings.Join(doubts, ", and "))
}
