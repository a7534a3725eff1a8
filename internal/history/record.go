package history

import (
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

// writer is the end of the log, which is ahead of what is synced. The turn writing guards it.
// On a full disk it keeps what it has, and a batch goes on from the entry that it had reached.
type writer struct {
	segment *segment // or nil
	began   time.Duration
	pairs   int // of the segment

	draft  draft
	buffer []byte // the end of the draft, which is not written yet
	synced position

	whole tip // the last batch that has all its entries
	// begun is a batch that has only some, and next where it goes on.
	begun Sequence
	next  block.Address
	after Amount
}

const flushBytes = 512 << 10

type buffer [flushBytes + 2*maxPayloadBlocks*block.Size]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

func (w *writer) spare() {
	if cap(w.buffer) == len(buffer{}) {
		buffers.Put((*buffer)(w.buffer[:len(buffer{})]))
	}
	w.buffer = nil
}

// Record adds what a batch is about to overwrite. The batch may be applied once Sync has
// returned. If it does not follow the last one recorded, all earlier points are lost.
func (l *Log) Record(c *Change) error {
	l.writing.Take()
	defer l.writing.Done()
	w := &l.writer
	if w.begun != c.Sequence {
		w.next = 0
	}
	return undo(c, w.next, func(e *entry) error {
		if err := l.makeRoom(); err != nil {
			return err
		}
		e.clock, e.total, e.breaks = l.clock(), w.whole.total, e.first && e.Sequence != w.whole.sequence+1
		if w.buffer == nil {
			w.buffer = buffers.Get().(*buffer)[:0]
		}
		at, before, pairs := w.draft.end, len(w.buffer), len(w.draft.pairs)
		w.buffer = e.append(w.buffer, at)
		w.draft.add(e, at, at+position(len(w.buffer)-before))
		if w.pairs += len(w.draft.pairs) - pairs; e.first {
			w.after = e.total.plus(e.Amount)
		}
		if w.begun, w.next = e.Sequence, e.next; e.next == 0 {
			w.whole = tip{e.Sequence, w.draft.end, w.after}
		}
		return nil
	})
}

// Sync makes all that is recorded durable, and shows it to new views.
func (l *Log) Sync() error {
	l.writing.Take()
	defer l.writing.Done()
	err := l.sync()
	if err == nil {
		l.writer.spare() // an idle group holds no buffer
	}
	return err
}

// makeRoom readies the writer for one more entry.
func (l *Log) makeRoom() error {
	w := &l.writer
	if w.segment != nil {
		bytes := int64(w.draft.end-w.segment.start) + int64(w.pairs)*pairBytes
		last := bytes >= l.limits.Bytes/segmentsPerLimit || l.clock()-w.began > l.limits.Window/segmentsPerLimit
		if last && bytes > 0 || w.draft.full() {
			if err := l.finishDraft(last); err != nil {
				return err
			}
		}
	}
	if w.segment == nil {
		return l.beginSegment()
	}
	if len(w.buffer) >= flushBytes {
		return l.flush()
	}
	return nil
}

func (l *Log) flush() error {
	w := &l.writer
	if len(w.buffer) == 0 {
		return nil
	}
	r := block.Range{Offset: int64(w.draft.end-w.segment.start) - int64(len(w.buffer)), Length: int64(len(w.buffer))}
	if err := w.segment.Write(r.Offset, w.buffer); err != nil {
		return err
	}
	if w.buffer = w.buffer[:0]; r.Length >= flushBytes {
		w.segment.StartWriteback(r)
	}
	return nil
}

func (l *Log) sync() error {
	w := &l.writer
	if w.synced == w.draft.end {
		return nil
	}
	if err := l.flush(); err != nil {
		return err
	}
	if err := w.segment.Sync(); err != nil {
		return err
	}
	if err := l.vouch(false, func(v *voucher) { v.sequence, v.synced = w.whole.sequence, w.whole.end }); err != nil {
		return err
	}
	w.synced = w.draft.end
	fresh := w.draft.copy()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fresh, l.tip = fresh, w.whole
	w.segment.end, w.segment.clock = w.synced, fresh.summary.Last.Clock
	if l.bytes() > l.limits.Bytes {
		l.mu.Notify()
	}
	return nil
}

// finishDraft hands the draft over to Upkeep, and if it is the last its segment too.
func (l *Log) finishDraft(last bool) error {
	w := &l.writer
	if err := l.sync(); err != nil {
		return err
	}
	var finished []*run
	if w.draft.end > w.draft.start {
		finished = append(finished, w.draft.copy().finish(w.segment))
	}
	l.mu.Update(func() {
		if w.segment.runs, l.fresh = append(w.segment.runs, finished...), nil; last {
			w.segment, l.active = nil, nil
		}
	})
	w.draft = draft{start: w.synced, end: w.synced}
	return nil
}

// beginSegment makes a new file. No start appends to an old one, so what a torn write
// left there can never come to follow a good entry.
func (l *Log) beginSegment() error {
	w := &l.writer
	if err := disk.MakeDir(l.fs, l.dir); err != nil {
		return err
	}
	if err := l.vouch(false, func(*voucher) {}); err != nil {
		return err
	}
	path := filepath.Join(l.dir, fmt.Sprintf(segmentName, w.synced))
	file, err := l.fs.Open(path, disk.Create)
	if err != nil {
		return err
	}
	if err := l.fs.SyncDir(l.dir); err != nil {
		file.Close()
		return err
	}
	w.began, w.pairs = l.clock(), 0
	w.segment = &segment{shared: &shared{file, path, 1}, start: w.synced, end: w.synced, clock: w.began}
	l.mu.Update(func() {
		l.segments, l.active, l.files[w.segment.shared] = append(l.segments, w.segment), w.segment, true
	})
	return nil
}
