package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/timeline"
)

const historyName = "history"

// past is the store's side of its history. The applier records what each batch overwrites,
// and syncs that before it touches the images.
//
// A primary records only while its history reaches back to when it was a mirror. Those
// points are rebuilt from the present images, so they need every later change.
type past struct {
	log *history.Log
	// start is the sequence number of serial 0.
	start history.Sequence
	// missing has the removed volumes whose images could not be opened. Neither changes once the store is open.
	missing map[block.VolumeID]error

	recorded serial // owned by the applier

	// Guarded by the store's mu.
	recording, replayed bool
	shed                bool // a full disk has cost it some
	// reached is the last batch that the applier may have begun to write.
	reached serial
	drills  []*Drill
}

func (p *past) sequence(of serial) history.Sequence { return p.start + history.Sequence(of) }

// openHistory opens the log, and the images of the volumes that only its points have.
func (s *Store) openHistory(mode disk.Mode) (err error) {
	p := &s.past
	p.start, p.missing = s.saved.Batches, map[block.VolumeID]error{}
	if p.log, err = history.Open(s.site.FS, filepath.Join(s.dir, historyName), mode, s.site.Limits.History, &s.site.history); err != nil {
		return err
	}
	if mode != disk.ReadOnly && s.site.Limits.History.Window == 0 {
		return p.log.Clear()
	}
	p.follow(s.saved.Checkpoint.Position.Step)
	for _, volume := range p.log.Volumes() {
		if _, adopted := s.saved.Adopted[volume.ID]; adopted && !s.images.Has(volume.ID) {
			continue
		}
		switch err := s.openImage(volume, mode); {
		case err == nil:
		case disk.IsMissing(err), errors.Is(err, disk.ErrDamaged):
			p.missing[volume.ID] = err
		default:
			return err
		}
	}
	return nil
}

func (s *Store) closeHistory() {
	s.mu.Lock()
	drills := s.past.drills
	s.mu.Unlock()
	for _, drill := range drills {
		drill.Close()
	}
	if s.past.log != nil {
		s.past.log.Close()
	}
}

// pastNeeds reports whether a recorded point reads a removed volume's image. The caller holds s.mu.
func (s *Store) pastNeeds(id block.VolumeID) bool {
	_, adopted := s.saved.Adopted[id]
	_, needed := block.Layout{Volumes: s.past.log.Volumes()}.ByID(id)
	return needed && !adopted
}

// historyLoop prunes the history, and writes its index. It begins once the journal is replayed.
func (s *Store) historyLoop() {
	s.mu.Update(func() { s.past.replayed = true })
	for err := s.sweepPast(); s.Err() == nil; err = s.tendHistory() {
		if s.failUnlessFull(err) != nil {
			_ = s.pause() // the loop sees the end
		}
	}
}

func (s *Store) tendHistory() error {
	if pruned, err := s.past.log.Upkeep(s.ctx); !pruned || err != nil {
		return err
	}
	return s.sweepPast()
}

// sweepPast deletes the images that only pruned points had. During replay it cannot
// tell them from those that the rest of the journal needs.
func (s *Store) sweepPast() error {
	s.files.Take()
	defer s.files.Done()
	s.mu.Lock()
	replayed := s.past.replayed
	s.mu.Unlock()
	if !replayed {
		return nil
	}
	return s.sweep()
}

// gatherForHistory lets small batches add up, so that one sync of the log serves many.
// Nobody waits for the applier until memory is short. The caller holds s.mu.
func (s *Store) gatherForHistory() error {
	const longest = 100 * time.Millisecond
	q := &s.queue
	if !s.past.recording {
		return nil
	}
	return s.mu.AwaitFor(s.ctx, longest, func() bool {
		return q.hurry || len(q.pending) >= maxPending/4 || q.memory >= s.site.Limits.GroupMemory/8 || !q.hasRoom()
	})
}

// recordHistory makes durable what the oldest pending batches are about to overwrite.
func (s *Store) recordHistory(batches []*Sealed) error {
	p, config := &s.past, s.Config()
	reaches := config.Role != Primary || p.log.ReachesBefore(config.First)
	s.mu.Lock()
	before := s.queue.applied.State
	promoted := before.Position.Point > 0 && before.Position.Point < config.First && !p.shed // its log may be empty
	recording := s.site.Limits.History.Window > 0 && (reaches || promoted)
	p.recording = recording
	s.mu.Unlock()
	if !recording {
		return p.log.Clear()
	}
	if err := s.recordAll(before, batches); errors.Is(err, disk.ErrDamaged) {
		return fmt.Errorf("writing the history: %w; mend that, or give up the history by starting the daemon with --history 0", err)
	} else if err != nil {
		return fmt.Errorf("writing the history: %w", err)
	}
	return nil
}

// shedHistory gives a primary's oldest history to its writers, on a full disk. It reports
// whether it has.
func (s *Store) shedHistory() bool {
	if s.Config().Role != Primary {
		return false
	}
	s.mu.Update(func() { s.past.shed = true })
	shed, err := s.past.log.Shed()
	return s.failUnlessFull(err) == nil && shed
}

// follow stops pruning from the first step by which the site goes back, until a primary's
// next batch. Those steps are history too, and must not push out the point that they lead
// to while a crash can still cut them short.
func (p *past) follow(step timeline.Step) { p.log.Hold(step.Local()) }

func (s *Store) recordAll(before State, batches []*Sealed) error {
	p := &s.past
	for _, b := range batches {
		// A replayed batch may be in the images already, unless the log ends just before it.
		sequence, last := p.sequence(b.after.serial), p.log.Last()
		known := !b.Replayed || last != 0 && sequence == last+1
		if b.after.serial > p.recorded && known && before.Position.Point > 0 {
			s.mu.Lock()
			head := s.describe(before, b)
			s.mu.Unlock()
			err := p.log.Record(&history.Change{
				Head: head, Batch: b.Batch, Written: b.Written, Zeroed: b.Zeroed,
				Before: s.view(b.after.serial-1, s.images), Layout: before.Layout,
			})
			if err != nil {
				return err
			}
		}
		p.recorded, before = max(p.recorded, b.after.serial), b.State()
	}
	return p.log.Sync()
}
