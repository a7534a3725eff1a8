package history

import (
	"slices"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/timeline"
)

// Log is a group's open history. One goroutine records, one runs Upkeep, and any
// number read through views.
//
// Turns are taken in the order writing, tending, vouching; mu comes last. An error other
// than a full disk leaves the files in doubt, and the log must be opened again.
type Log struct {
	fs     disk.FS
	dir    string
	limits Limits
	cache  *Cache
	// The clock counts only the time for which the log is open, so no step of the
	// calendar, here or on the primary, makes anything older.
	opened      time.Time
	openedClock time.Duration

	writing monitor.Turn
	writer  writer

	tending monitor.Turn // to drop segments or replace runs

	vouching    monitor.Turn
	voucher     voucher
	voucherFile disk.File

	mu       monitor.Monitor
	segments []*segment
	active   *segment // the last segment, while it is being written
	fresh    *draft   // the synced entries of active that are in no run, or nil
	tip      tip
	files    map[*shared]bool
	damage   *Damage
	held     bool // nothing is pruned
}

// tip is the end of the last batch that is whole and synced.
type tip struct {
	sequence Sequence // 0 if there is none to go on from
	end      position
	total    Amount
}

func (l *Log) clock() time.Duration { return l.openedClock + time.Since(l.opened) }

// Close closes the files, also those that views still use. It syncs nothing.
func (l *Log) Close() {
	l.mu.Lock()
	files := l.files
	l.files = nil
	l.mu.Unlock()
	for file := range files {
		file.Close()
	}
	if l.voucherFile != nil {
		l.voucherFile.Close()
	}
}

// release ends one use of each file, and deletes those that have no more.
func (l *Log) release(files []*shared) {
	var unused []*shared
	l.mu.Lock()
	for _, file := range files {
		if file.users--; file.users == 0 && l.files[file] {
			delete(l.files, file)
			unused = append(unused, file)
		}
	}
	l.mu.Notify() // a view may have rebuilt a run, which is then to be written
	l.mu.Unlock()
	for _, file := range unused {
		file.Close()
		_ = l.fs.Remove(file.path) // what is left goes when the log is next opened
	}
}

func filesOf(segments []*segment, runs []*run) (files []*shared) {
	for _, s := range segments {
		files, runs = append(files, s.shared), slices.Concat(runs, s.runs)
	}
	for _, r := range runs {
		if r.file != nil {
			files = append(files, r.file)
		}
	}
	return files
}

// summaries yields those of all synced entries, in order. The caller holds l.mu.
func (l *Log) summaries(yield func(*summary) bool) {
	for _, s := range l.segments {
		for _, r := range s.runs {
			if !yield(r.summary) {
				return
			}
		}
	}
	if l.fresh != nil {
		yield(&l.fresh.summary)
	}
}

func (l *Log) summary() (all summary) {
	for s := range l.summaries {
		all.merge(s)
	}
	return all
}

// bytes returns the size of the segments and the index. The caller holds l.mu.
func (l *Log) bytes() (total int64) {
	for _, s := range l.segments {
		total += s.bytes()
	}
	return total
}

// Last returns the last batch that has all its entries, or 0 if there is none to go on from.
func (l *Log) Last() Sequence {
	l.writing.Take()
	defer l.writing.Done()
	return l.writer.whole.sequence
}

// Volumes lists the volumes whose images recorded points may read, beyond the present layout.
func (l *Log) Volumes() []block.Volume {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.summary().Volumes
}

// ReachesBefore reports whether a recorded point has a lower number than another. The oldest
// need not be the lowest, as it may be on a branch.
func (l *Log) ReachesBefore(point timeline.Point) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.summaries {
		if slices.ContainsFunc(s.Spans, func(span Span) bool { return span.First.Point < point }) {
			return true
		}
	}
	return false
}
