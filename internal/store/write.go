package store

import (
	"cmp"
	"errors"
	"fmt"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/journal"
)

// ErrNoVolume means that a volume has been removed.
var ErrNoVolume = errors.New("the volume no longer exists")

var errFrozen = errors.New("writes are frozen")

// Write journals an application's changes to one volume, in order. Those before
// done have happened, each as a whole, and survive the death of the process.
func (s *Store) Write(id block.VolumeID, changes []block.Change) (done int, err error) {
	for done < len(changes) && err == nil {
		err = s.inTurn(journal.Ordinary, func() error {
			n, err := s.writeSome(id, changes[done:])
			done += n
			return err
		})
		if errors.Is(err, errFrozen) {
			err = s.mu.When(s.ctx, func() bool { return s.queue.freezes == 0 })
		}
	}
	return done, err
}

// inTurn runs try as the only appender, once memory has room, and again after a
// checkpoint for as long as the journal has none. On a full disk only an urgent
// change is tried, and none waits.
func (s *Store) inTurn(priority journal.Priority, try func() error) error {
	q := &s.queue
	if priority == journal.Ordinary {
		if err := s.awaitRoom(q.hasRoom); err != nil {
			return err
		}
	}
	for {
		s.mu.Lock()
		checkpointed := q.checkpointed.end
		s.mu.Unlock()

		s.appending.Take()
		err := s.Err()
		if err == nil {
			err = try()
		}
		s.appending.Done()
		if !errors.Is(err, journal.ErrNoRoom) {
			return err
		}
		s.mu.Update(func() { q.hurry = true })
		if err := s.awaitRoom(func() bool { return q.checkpointed.end != checkpointed }); err != nil {
			return err
		}
	}
}

// awaitRoom waits until ready holds, or the disk is full.
func (s *Store) awaitRoom(ready func() bool) error {
	q := &s.queue
	s.mu.Lock()
	if !ready() && q.durable.serial < q.sealed.serial {
		// Only synced batches can make room, and nobody else may be about to sync these.
		s.mu.Unlock()
		if err := s.Commit(); err != nil {
			return err
		}
		s.mu.Lock()
	}
	defer s.mu.Unlock()
	return cmp.Or(s.mu.Await(s.ctx, func() bool { return ready() || q.stalled() != nil }), q.stalled())
}

// record appends to the journal. The caller holds s.appending.
func (s *Store) record(records []journal.Record, priority journal.Priority) error {
	err := s.journal.Append(records, priority)
	for disk.IsFull(err) && s.journal.Err() == nil && s.makeRoom(err) {
		err = s.journal.Append(records, priority)
	}
	if failure := s.journal.Err(); failure != nil {
		return s.Fail(fmt.Errorf("writing the journal: %w", failure))
	}
	return err
}

// writeSome journals, with one system call, as many changes as the open batch takes.
func (s *Store) writeSome(id block.VolumeID, changes []block.Change) (int, error) {
	s.mu.Lock()
	full := s.queue.openIsFull()
	s.mu.Unlock()
	if full {
		if err := s.seal(); err != nil {
			return 0, err
		}
	}
	s.mu.Lock()
	volume, exists := s.queue.sealed.Layout.ByID(id)
	requests, bytes := s.queue.space()
	frozen := s.queue.freezes > 0
	s.mu.Unlock()
	if frozen {
		return 0, errFrozen
	}
	if !exists {
		return 0, ErrNoVolume
	}

	records := make([]journal.Record, 0, min(len(changes), 256))
	count := 0
	for _, change := range changes {
		// A partial block is merged with what the volume holds, so that must be up to date.
		aligned := (change.Offset|change.Length)%block.Size == 0
		if count > 0 && (!aligned || count >= requests || bytes <= 0 || !fits(volume, change)) {
			break
		}
		var err error
		if records, err = s.appendChange(records, volume, change); err != nil {
			return 0, err
		}
		count, bytes = count+1, bytes-int64(len(change.Data))
	}
	if err := s.record(records, journal.Ordinary); err != nil {
		return 0, err
	}

	s.mu.Lock()
	wasEmpty := s.queue.open == nil
	for _, record := range records {
		s.queue.add(record)
	}
	if wasEmpty || s.queue.openIsFull() {
		s.mu.Notify()
	}
	s.mu.Unlock()
	return count, nil
}

func fits(volume block.Volume, change block.Change) bool {
	return change.Offset >= 0 && change.Length >= 0 && change.Length <= volume.Size-change.Offset &&
		(change.Data == nil || int64(len(change.Data)) == change.Length && change.Length <= block.MaxWrite)
}

// appendChange turns a change into one transaction of whole blocks.
func (s *Store) appendChange(records []journal.Record, volume block.Volume, change block.Change) ([]journal.Record, error) {
	if !fits(volume, change) {
		return nil, fmt.Errorf("%d bytes at %d do not fit the volume %s", change.Length, change.Offset, volume.Name)
	}
	for rest := change; rest.Length > 0; {
		length := rest.Length &^ (block.Size - 1)
		record := journal.Record{Kind: journal.Write}
		switch within := rest.Offset % block.Size; {
		case within != 0 || length == 0:
			length = min(rest.Length, block.Size-within)
			record.Data = make([]byte, block.Size)
			if err := s.Newest().ReadBlocks(record.Data, block.At(volume.ID, rest.Offset)); err != nil {
				return nil, err
			}
			clear(record.Data[within:][:length])
			copy(record.Data[within:][:length], rest.Data)
		case rest.Data == nil:
			record.Kind = journal.Zero
		default:
			length = min(length, journal.MaxPayload)
			record.Data = rest.Data[:length]
		}
		record.Extent, record.Last = block.Span(volume.ID, rest.Offset, length), length == rest.Length
		records = append(records, record)
		if rest.Offset, rest.Length = rest.Offset+length, rest.Length-length; rest.Data != nil {
			rest.Data = rest.Data[length:]
		}
	}
	return records, nil
}

// Freeze makes writers wait until thaw, and until that of every other Freeze. No write
// is under way when it returns.
func (s *Store) Freeze() (thaw func()) {
	s.appending.Take()
	defer s.appending.Done()
	s.mu.Update(func() { s.queue.freezes++ })
	return func() { s.mu.Update(func() { s.queue.freezes-- }) }
}
