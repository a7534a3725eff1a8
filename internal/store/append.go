package store

import (
	"fmt"
	"slices"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/journal"
	"rmirror/internal/timeline"
)

// Seeder may put an existing image at path, for a volume that is new to a mirror.
type Seeder func(volume block.Volume, path string) error

// Append journals a whole batch on a mirror, as one transaction, and takes over its
// memory. Commit makes it durable. One goroutine at a time may append. seed may be nil.
//
// Until BeginSealing, a primary may append the batches that power loss took from it.
// Its open batch is then the start of the first of them, and is completed.
func (s *Store) Append(b *batch.Batch, seed Seeder) error {
	head := s.Head()
	if err := CheckOrder(&b.Head, head.Position); err != nil {
		return err
	}
	if b.Step != (timeline.Step{}) {
		if err := s.holdPoint(head.Position); err != nil {
			return err
		}
	}
	return s.inTurn(journal.Ordinary, func() error {
		if b.Layout != nil {
			s.files.Take()
			defer s.files.Done()
			if err := s.prepare(b, seed); err != nil {
				return err
			}
		}
		return s.appendWhole(b, journal.Ordinary)
	})
}

// CheckOrder returns why a batch cannot be the next one at a position, if it cannot.
func CheckOrder(h *batch.Head, at timeline.Position) error {
	switch {
	case h.Step == timeline.Step{}:
		if at.CatchingUp() || h.Point != at.Point+1 || h.Parent != at.Stamp {
			return fmt.Errorf("batch %d does not follow this site's point %d", h.Point, at.Point)
		}
	case h.Step.CatchUp == at.Step.CatchUp && h.Step.Number != at.Step.Number+1,
		h.Step.CatchUp != at.Step.CatchUp && h.Step.Number != 1:
		return fmt.Errorf("step %d of a catch-up does not follow this site's step %d", h.Step.Number, at.Step.Number)
	}
	if after := h.After(at); after.Point != 0 && (len(after.Lineage) == 0 || after.Lineage.Current().First > after.Point) {
		return fmt.Errorf("batch %d belongs to no epoch", h.Point)
	}
	return nil
}

// appendWhole journals a batch and its seal. The caller holds s.appending.
func (s *Store) appendWhole(whole *batch.Batch, priority journal.Priority) error {
	b := (&Sealed{Batch: whole, Opened: time.Now()}).indexed()
	layout := s.Head().Layout
	if b.Layout != nil {
		layout = *b.Layout
	}
	for _, e := range slices.Concat(b.Zeroed, b.Written) {
		if layout.Clip(e) != e {
			return fmt.Errorf("a batch changes %v, which lies outside the group's volumes", e.Start)
		}
	}
	zeroed, written := b.Zeroed, b.Written
	if open := s.queue.open; open != nil {
		zeroed, written = b.beyond(open)
		priority = journal.Urgent // each restart has taken a little of the room
	}
	if err := s.record(append(b.records(zeroed, written), sealRecord(whole)), priority); err != nil {
		return err
	}
	s.mu.Lock()
	s.queue.dropOpen()
	s.mu.Unlock()
	s.push(b, s.journal.Head())
	return nil
}

// RollBack takes a mirror from the middle of a catch-up back to its point. It is a
// catch-up itself, from the held snapshot, and so can be interrupted and begun again.
func (s *Store) RollBack() error {
	if !s.Head().Position.CatchingUp() {
		return nil
	}
	if err := s.Checkpoint(); err != nil {
		return err
	}
	held, err := s.Snapshot(nil)
	if err != nil {
		return err
	}
	defer held.Close()
	return s.catchUpFrom(held, held.layer.Changed(), held.State)
}
