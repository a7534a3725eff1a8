// Package journal is a group's write-ahead log: a ring of checksummed records in
// one file, which takes disk space only as far as the ring is used.
package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/random"
)

// ErrNoRoom means that an append must wait for Trim. Nothing was written.
var ErrNoRoom = errors.New("the journal is full")

// Priority says whether an append may use the reserve.
type Priority bool

// The reserve is allocated room that data cannot use. It lets a batch be sealed,
// a volume be removed and the daemon restart when the ring or the disk is full.
const (
	Ordinary Priority = false
	Urgent   Priority = true
)

// Journal is an open journal. One goroutine at a time may append; everything else
// is safe for concurrent use.
//
// tail <= synced <= head <= tail + capacity. The first failure to write or sync is
// final: what the file holds is then unknown until it is opened again.
type Journal struct {
	file     disk.File
	path     string
	capacity int64

	// Owned by the goroutine that appends.
	allocated int64 // of the ring
	filled    int64 // of the ring; nothing past it has ever been written
	inBatch   bool  // changes have come since the last seal
	headers   []byte
	pieces    [][]byte

	mu      monitor.Monitor
	tail    int64
	head    Position
	synced  int64
	syncing bool
	// unsynced counts the appends since the last sync began, and lone says that it had just a write and its seal.
	unsynced int
	lone     bool
	failure  error
}

// Create makes an empty journal, durably but for its name, and returns where it starts.
func Create(fsys disk.FS, path string, capacity int64) (Position, error) {
	file, err := fsys.Open(path, disk.Create)
	if err != nil {
		return Position{}, err
	}
	defer file.Close()
	header := binary.LittleEndian.AppendUint32([]byte(magic), Version)
	header = withChecksum(binary.LittleEndian.AppendUint64(header, uint64(capacity)))
	if err := file.Write(0, header); err != nil {
		return Position{}, err
	}
	return Position{Salt: random.Uint64()}, file.Sync()
}

// Close closes the file, without syncing it.
func (j *Journal) Close() error { return j.file.Close() }

// Head returns the position after the last record.
func (j *Journal) Head() Position {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.head
}

// Crowded reports whether half of the ring waits for Trim.
func (j *Journal) Crowded() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.head.Offset-j.tail > j.capacity/2
}

// Trim frees the records before a position. Replay must never need them again.
func (j *Journal) Trim(to Position) { j.mu.Update(func() { j.tail = to.Offset }) }

// Err returns the failure that ended the journal, if one has.
func (j *Journal) Err() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.failure
}

// Append writes whole transactions with one system call. They survive the death
// of the process at once, and power loss after Sync. ErrNoRoom and a full disk
// leave the journal as it was.
func (j *Journal) Append(records []Record, priority Priority) error {
	size := int64(recordSize) // there is always room to wrap
	for i := range records {
		size += records[i].size()
	}
	if priority == Ordinary {
		size += j.capacity / 256
	}
	j.mu.Lock()
	head, tail, awaited, err := j.head, j.tail, j.lone && j.unsynced == 0, j.failure
	j.mu.Unlock()
	if err != nil {
		return err
	}
	mustWrap, err := j.place(size, head.Offset, tail)
	if err != nil {
		return err
	}
	if mustWrap {
		if head, err = j.write([]Record{{Kind: wrap, Last: true, salt: random.Uint64()}}, head, false); err != nil {
			return err
		}
	}
	if head, err = j.write(records, head, awaited); err != nil {
		return err
	}
	j.mu.Lock()
	j.head, j.unsynced = head, j.unsynced+1
	j.mu.Unlock()
	return nil
}

// follow notes a record that the journal has gained.
func (j *Journal) follow(kind Kind) {
	if kind != start && kind != wrap {
		j.inBatch = kind != Seal
	}
}

// after returns the position of the record that follows another.
func (j *Journal) after(record *Record, at Position) Position {
	switch record.Kind {
	case start:
		at.Salt = record.salt
	case wrap:
		return Position{j.nextLap(at.Offset), at.Salt ^ record.salt}
	}
	return Position{at.Offset + record.size(), at.Salt}
}

func (j *Journal) nextLap(offset int64) int64 { return offset - offset%j.capacity + j.capacity }

// place finds allocated room for size bytes, at the head or at the start of the
// ring. A nearly empty ring wraps early, so that a quiet group's file stays small. It
// does so only between batches, as one that is open holds the tail, and needs room to end.
func (j *Journal) place(size, head, tail int64) (mustWrap bool, err error) {
	within := head % j.capacity
	fitsHere := within+size <= j.capacity && head+size <= tail+j.capacity
	fitsAtStart := j.nextLap(head)+size <= tail+j.capacity
	quiet := !j.inBatch && within >= j.capacity/16 && head-tail < j.capacity/256
	switch {
	case fitsAtStart && (quiet || !fitsHere):
		return true, nil
	case !fitsHere:
		return false, ErrNoRoom
	}
	if err := j.allocate(within + size); err != nil {
		if fitsAtStart {
			return true, nil
		}
		return false, err
	}
	return false, nil
}

func (j *Journal) allocate(end int64) (err error) {
	if end <= j.allocated {
		return nil
	}
	generous := min(j.capacity, end+min(end+j.capacity/128, j.capacity/16))
	for _, target := range []int64{generous, end} {
		if err = j.file.Reserve(block.Range{Offset: ringOffset + j.allocated, Length: target - j.allocated}); err == nil {
			j.allocated = target
			return nil
		}
	}
	return err
}

// write stores records. awaited says that a sync is likely to follow at once.
func (j *Journal) write(records []Record, at Position, awaited bool) (end Position, err error) {
	if need := len(records) * (recordSize + 8); cap(j.headers) < need {
		j.headers = make([]byte, need)
	}
	headers, pieces := j.headers[:0], j.pieces[:0]
	end, length := at, int64(0)
	for i := range records {
		record, begin := &records[i], len(headers)
		headers = record.appendHeader(headers, end)
		pieces = append(pieces, headers[begin:])
		if len(record.Data) > 0 {
			pieces = append(pieces, record.Data)
		}
		end, length = j.after(record, end), length+record.size()
		j.follow(record.Kind)
	}
	r := block.Range{Offset: ringOffset + at.Offset%j.capacity, Length: length}
	awaited = awaited && r.Length <= smallAppend
	if filler := j.fill(r.End()-ringOffset, awaited); len(filler) > 0 {
		pieces = append(pieces, filler)
	}
	if err = j.file.Write(r.Offset, pieces...); awaited {
		j.file.StartWriteback(r) // the disk works while the request for the sync is on its way
	}
	clear(pieces)
	j.pieces = pieces
	if err != nil {
		j.mu.Update(func() { j.failure = err })
	}
	return end, err
}

const smallAppend = 64 << 10

var zeroes [16 * smallAppend]byte

// fill returns the zeroes that are to follow an append, where the ring was never written.
// A sync of blocks that were written before stores no metadata, and takes half as long.
func (j *Journal) fill(end int64, wanted bool) (filler []byte) {
	if wanted && end > j.filled {
		filler = zeroes[:min(int64(len(zeroes)), max(0, j.allocated-end))]
	}
	j.filled = max(j.filled, end+int64(len(filler)))
	return filler
}

// Sync makes everything appended so far durable. Callers that arrive while the
// disk is busy share the next sync.
func (j *Journal) Sync() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	wanted := j.head.Offset
	_ = j.mu.Await(context.Background(), func() bool { return !j.syncing || j.synced >= wanted }) // never ends early
	if j.failure != nil || j.synced >= wanted {
		return j.failure
	}
	covered := j.head.Offset
	j.syncing, j.lone, j.unsynced = true, j.unsynced <= 2, 0
	j.mu.Unlock()
	err := j.file.Sync()
	j.mu.Lock()
	j.syncing = false
	j.mu.Notify()
	if err != nil {
		j.failure = err
		return err
	}
	j.synced = covered
	return nil
}

// Linger gives a writer that syncs each of its appends a moment to come to the next sync.
// One that began just before that append would hold it up, and not cover it.
func (j *Journal) Linger(ctx context.Context) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.lone {
		return nil
	}
	wanted := j.head.Offset
	if err := j.mu.Await(ctx, func() bool { return !j.syncing }); err != nil {
		return err
	}
	return j.mu.AwaitFor(ctx, time.Millisecond, func() bool { return j.synced >= wanted })
}

// Vouch notes in the file how far the ring has been synced. A bad record before
// that place is damage; after it, it is a write that power loss cut short.
func (j *Journal) Vouch() error {
	j.mu.Lock()
	synced := j.synced
	j.mu.Unlock()
	if err := j.file.Write(voucherOffset, withChecksum(binary.LittleEndian.AppendUint64(nil, uint64(synced)))); err != nil {
		return fmt.Errorf("noting the synced length: %w", err)
	}
	return nil
}
