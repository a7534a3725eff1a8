package history

import (
	"context"
	"errors"
	"slices"
	"time"

	"rmirror/internal/disk"
)

// maxRunPairs bounds a merged run, which must fit in memory if it has to be rebuilt.
const maxRunPairs = 2 << 20

// Upkeep waits for one piece of background work, and does it: it drops the oldest segment
// if a limit says so, or else writes or merges runs of the index.
func (l *Log) Upkeep(ctx context.Context) (pruned bool, err error) {
	if err := l.awaitWork(ctx); err != nil {
		return false, err
	}
	l.endIdleSegment()
	l.tending.Take()
	defer l.tending.Done()
	l.mu.Lock()
	prune, sources := l.mustPrune(), l.nextMerge()
	l.mu.Unlock()
	if prune {
		return true, l.dropOldest()
	}
	if len(sources) == 0 {
		return false, nil
	}
	return false, l.merge(sources)
}

func (l *Log) awaitWork(ctx context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.mu.Await(ctx, func() bool { return len(l.segments) > 0 }); err != nil {
		return err
	}
	// A segment that is being written may stay so for a while past its time.
	left := max(l.timeLeft(), l.limits.Window/segmentsPerLimit/8)
	if err := l.mu.AwaitFor(ctx, left, func() bool { return l.mustPrune() || len(l.nextMerge()) > 0 }); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// Hold says whether to keep all entries for now, whatever the limits.
func (l *Log) Hold(held bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held != held {
		l.held = held
		l.mu.Notify()
	}
}

// timeLeft is how long the oldest segment stays in the window. The caller holds l.mu.
func (l *Log) timeLeft() time.Duration { return l.limits.Window - (l.clock() - l.segments[0].clock) }

// mustPrune leaves room for the active segment to fill up. The caller holds l.mu.
func (l *Log) mustPrune() bool {
	if l.held || len(l.segments) == 0 || l.segments[0] == l.active {
		return false
	}
	bytes := l.bytes()
	if l.active != nil {
		bytes += max(0, l.limits.Bytes/segmentsPerLimit-l.active.bytes())
	}
	return bytes > l.limits.Bytes || l.timeLeft() <= 0
}

// endIdleSegment lets the last segment of a group that nobody writes to expire too.
func (l *Log) endIdleSegment() {
	l.mu.Lock()
	expired := len(l.segments) == 1 && l.active != nil && l.timeLeft() <= 0
	l.mu.Unlock()
	if !expired || !l.writing.Try() {
		return
	}
	defer l.writing.Done()
	if w := &l.writer; w.segment != nil && w.synced == w.draft.end && w.synced > w.segment.start {
		_ = l.finishDraft(true) // it has nothing to sync, and so cannot fail
	}
}

// dropOldest notes the new floor first: a view may keep the segment's file past a crash.
// The caller holds l.tending.
func (l *Log) dropOldest() error {
	l.mu.Lock()
	oldest := l.segments[0]
	l.mu.Unlock()
	if err := l.vouch(true, func(v *voucher) { v.floor = oldest.end }); err != nil {
		return err
	}
	l.drop(1)
	return nil
}

func (l *Log) drop(count int) {
	l.mu.Lock()
	files := filesOf(l.segments[:count], nil)
	l.segments = slices.Clone(l.segments[count:])
	if l.damage != nil && (len(l.segments) == 0 || l.damage.at < l.segments[0].start) {
		l.damage = nil
	}
	l.mu.Unlock()
	l.release(files)
}

// Shed drops the oldest segment for the sake of its room, or all if that is the last. It
// reports whether there was one.
func (l *Log) Shed() (bool, error) {
	l.tending.Take()
	l.mu.Lock()
	count := len(l.segments)
	l.mu.Unlock()
	if count > 1 {
		defer l.tending.Done()
		return true, l.dropOldest()
	}
	l.tending.Done()
	return count == 1, l.Clear()
}

// Clear drops all of the history, durably. Batches may then be applied without a record.
func (l *Log) Clear() error {
	l.writing.Take()
	defer l.writing.Done()
	w := &l.writer
	l.mu.Lock()
	empty := len(l.segments) == 0 && l.tip.sequence == 0
	l.mu.Unlock()
	if empty {
		return nil
	}
	l.tending.Take()
	defer l.tending.Done()
	end := w.draft.end + 1 // past a segment that has no entry yet
	if err := l.vouch(true, func(v *voucher) { *v = voucher{floor: end} }); err != nil {
		return err
	}
	*w = writer{draft: draft{start: end, end: end}, synced: end, whole: tip{end: end}}
	l.mu.Lock()
	l.active, l.fresh, l.tip = nil, nil, w.whole
	count := len(l.segments)
	l.mu.Unlock()
	l.drop(count)
	return nil
}

// nextMerge picks neighbouring runs to be written as one: any that is in memory, all of a
// finished segment, and in the active one a run and those after it, once they are four
// times its length. The caller holds l.mu.
func (l *Log) nextMerge() []*run {
	for _, s := range l.segments {
		for i, first := range s.runs {
			end, pairs := i+1, first.count
			for ; end < len(s.runs) && pairs+s.runs[end].count <= maxRunPairs; end++ {
				pairs += s.runs[end].count
			}
			if end > i+1 && !s.unmergeable && (s != l.active || pairs >= 4*first.count) {
				return slices.Clone(s.runs[i:end])
			}
			if first.memory.Load() != nil {
				return []*run{first}
			}
		}
	}
	return nil
}

// merge replaces runs with one. The caller holds l.tending.
func (l *Log) merge(sources []*run) error {
	s := sources[0].segment
	merged, err := writeRun(l.fs, l.dir, sources)
	if errors.Is(err, disk.ErrDamaged) { // a run, and the entries that it could be rebuilt from
		l.mu.Update(func() { s.unmergeable = true })
		return nil
	} else if err != nil {
		return err
	}
	l.mu.Update(func() {
		first := slices.Index(s.runs, sources[0])
		s.runs, l.files[merged.file] = slices.Replace(s.runs, first, first+len(sources), merged), true
	})
	l.release(filesOf(nil, sources))
	return nil
}
