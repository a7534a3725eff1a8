package history

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"rmirror/internal/disk"
	"rmirror/internal/monitor"
)

// Open opens the history in a folder, which need not exist.
//
//	found                                     done
//	a segment before the voucher's floor      deleted
//	entries that no valid run covers          indexed again
//	a bad entry that was synced               the points before it are lost
//	a bad entry after the last noted sync     a torn write: the log ends there
//	good entries after the last noted sync    written again and synced, as a failed sync may have dropped them
func Open(fsys disk.FS, dir string, mode disk.Mode, limits Limits, cache *Cache) (*Log, error) {
	l := &Log{
		fs: fsys, dir: dir, limits: limits, cache: cache, opened: time.Now(), files: map[*shared]bool{},
		writing: monitor.NewTurn(), tending: monitor.NewTurn(), vouching: monitor.NewTurn(),
	}
	names, err := fsys.List(dir)
	if disk.IsMissing(err) {
		return l, nil
	}
	if err == nil {
		err = (&recovery{l, mode}).run(names)
	}
	if err != nil {
		if l.Close(); disk.IsUnreadable(err) {
			err = fmt.Errorf("%w; if that lasts, stop the daemon and delete %s, which gives up all points but the newest", err, dir)
		}
		return nil, fmt.Errorf("opening the history: %w", err)
	}
	return l, nil
}

type recovery struct {
	*Log
	mode disk.Mode
}

// runFile is a run as its name describes it.
type runFile struct {
	path       string
	start, end position
}

func (r *recovery) run(names []string) error {
	if err := r.loadVoucher(r.mode); err != nil {
		return err
	}
	// What a daemon that was killed left unsynced must not be taken back once it is relied on.
	if r.mode != disk.ReadOnly && r.voucherFile != nil {
		if err := r.vouch(true, func(*voucher) {}); err != nil && !disk.IsFull(err) {
			return err
		}
	}
	runs, err := r.openSegments(names)
	if err != nil {
		return err
	}
	for i, s := range r.segments {
		if i+1 < len(r.segments) {
			s.end = r.segments[i+1].start
		} else if err := r.findEnd(s, runs); err != nil {
			return err
		}
		if err := r.index(s, runs); err != nil {
			return err
		}
	}
	r.resume()
	if r.mode == disk.ReadOnly {
		return nil
	}
	return r.removeStrays(names)
}

func (r *recovery) openSegments(names []string) (runs []runFile, err error) {
	for _, name := range names {
		var start, end position
		var id uint64
		path := filepath.Join(r.dir, name)
		if _, err := fmt.Sscanf(name, runName, &start, &end, &id); err == nil && start < end {
			runs = append(runs, runFile{path, start, end})
		} else if _, err := fmt.Sscanf(name, segmentName, &start); err == nil && name == fmt.Sprintf(segmentName, start) && start >= r.voucher.floor {
			file, err := r.fs.Open(path, r.mode)
			if err != nil {
				return nil, err
			}
			s := &segment{shared: &shared{file, path, 1}, start: start}
			r.segments, r.files[s.shared] = append(r.segments, s), true
		}
	}
	// A merged run comes before those that it replaces.
	slices.SortFunc(runs, func(a, b runFile) int { return cmp.Or(cmp.Compare(a.start, b.start), cmp.Compare(b.end, a.end)) })
	return runs, nil
}

// findEnd finds where the last segment ends, and makes it durable up to there.
func (r *recovery) findEnd(s *segment, runs []runFile) error {
	s.end = max(s.start, r.voucher.synced)
	for _, run := range runs { // only what is synced is indexed
		s.end = max(s.end, run.end)
	}
	synced, w := s.end, window{segment: s, ahead: scanAhead}
	for {
		e, encoded, err := w.entry(s.end, disk.NoData)
		if err != nil {
			return err
		}
		if e == nil {
			break
		}
		if r.mode != disk.ReadOnly {
			if err := s.Write(int64(s.end-s.start), encoded); err != nil {
				return err
			}
		}
		s.end += position(len(encoded))
	}
	if s.end == synced || r.mode == disk.ReadOnly {
		return nil
	}
	return s.Sync()
}

// index covers a segment with runs: those on disk, and new ones between them.
func (r *recovery) index(s *segment, files []runFile) error {
	info, err := s.Info()
	if err != nil {
		return err
	}
	covered := s.start
	for _, file := range files {
		if file.start < covered || file.end > min(s.end, s.start+position(info.Size)) {
			continue
		}
		run, err := openRun(r.fs, file.path, s, file.start, file.end)
		if err != nil {
			return err
		}
		if run == nil {
			continue
		}
		r.files[run.file] = true
		if err := r.rebuild(s, covered, file.start); err != nil {
			return err
		}
		s.runs, covered = append(s.runs, run), file.end
	}
	return r.rebuild(s, covered, s.end)
}

func (r *recovery) rebuild(s *segment, from, to position) error {
	if from == to {
		return nil
	}
	d := &draft{start: from}
	return s.scan(from, to, func(e *entry, at, end position) error {
		if d.add(e, at, end); !d.full() && end < to {
			return nil
		}
		rebuilt := d.finish(s)
		if d = (&draft{start: end}); r.mode != disk.ReadOnly && end < to { // so that a long log needs little memory
			if written, err := writeRun(r.fs, r.dir, []*run{rebuilt}); err == nil {
				rebuilt, r.files[written.file] = written, true
			}
		}
		s.runs = append(s.runs, rebuilt)
		return nil
	})
}

// resume sets the clock and the writer to where the entries end.
func (r *recovery) resume() {
	end := max(r.voucher.synced, r.voucher.floor)
	for _, s := range r.segments {
		for _, run := range s.runs {
			if last := run.summary.Last; last != nil {
				r.openedClock = last.Clock
			}
		}
		s.clock, end = r.openedClock, s.end
	}
	all := r.summary()
	began := cmp.Or(all.Began, &beginning{})
	w := writer{draft: draft{start: end, end: end}, synced: end, whole: tip{r.voucher.sequence, end, began.After}}
	switch last := all.Last; {
	case last == nil || last.End <= r.voucher.synced && last.End < end: // the voucher knows more
	case last.Next == 0:
		w.whole.sequence = last.Sequence
	default:
		w.whole, w.begun, w.next, w.after = tip{last.Sequence - 1, began.At, began.Before}, last.Sequence, last.Next, began.After
	}
	r.writer, r.tip = w, w.whole
}

// removeStrays deletes what is pruned or replaced, and a last segment without an entry,
// whose name the next one takes. What power loss brings back is a stray again.
func (r *recovery) removeStrays(names []string) error {
	if last := len(r.segments) - 1; last >= 0 && r.segments[last].start == r.segments[last].end {
		r.segments[last].Close()
		delete(r.files, r.segments[last].shared)
		r.segments = r.segments[:last]
	}
	used := map[string]bool{r.voucherPath(): true}
	for file := range r.files {
		used[file.path] = true
	}
	for _, name := range names {
		if path := filepath.Join(r.dir, name); !used[path] {
			if err := r.fs.Remove(path); err != nil {
				return err
			}
		}
	}
	return nil
}
