package history

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/timeline"
)

// The index is pairs of a block and the position of an entry that holds a version of it.
// A run has the pairs of a stretch of one segment, sorted.
//
//	0   magic     "RMINDEX\n"
//	8   version   u32
//	12  length    u32, of the summary
//	16  pairs     u64
//	24  checksum  u32, CRC-32C of bytes 0 to 24 and the summary
//	28  summary   JSON
//	    pages     each 256 pairs of address u64 and position u64, or the rest, and their CRC-32C
const (
	runMagic       = "RMINDEX\n"
	runName        = "%016x-%016x-%016x.idx"
	runHeaderBytes = 28
	pairBytes      = 16
	pagePairs      = 256
	pageBytes      = pagePairs*pairBytes + 4
	maxSummary     = 64 << 20
)

// Two addresses that are in no volume list the entries that begin at a point, and those
// that replace a layout.
const (
	pointKey block.Address = iota
	layoutKey
)

type pair struct {
	key block.Address
	at  position
}

func (p pair) compare(other pair) int {
	if p.key != other.key {
		return cmp.Compare(p.key, other.key)
	}
	return cmp.Compare(p.at, other.at)
}

// draft is a run that is still growing. Its pairs are in the order of the log.
type draft struct {
	start, end position
	pairs      []pair
	summary    summary
}

// add extends the draft by an entry, or by damage if that is nil.
func (d *draft) add(e *entry, at, end position) {
	if d.end = end; e == nil {
		d.summary.lose()
		return
	}
	d.summary.add(e, at, end)
	if e.first && e.Point != 0 {
		d.pairs = append(d.pairs, pair{pointKey, at})
	}
	if e.first && e.Events != nil && e.Events.Layout != nil {
		d.pairs = append(d.pairs, pair{layoutKey, at})
	}
	for _, v := range e.versions {
		d.pairs = append(d.pairs, pair{v.address, at})
	}
}

// full bounds the memory of a draft, and what a start must scan.
func (d *draft) full() bool { return len(d.pairs) >= 16<<10 || d.end-d.start >= 32<<20 }

// copy returns the draft as it is now. Pairs are only ever appended, so they are shared.
func (d *draft) copy() *draft {
	copied := &draft{start: d.start, end: d.end, pairs: slices.Clip(d.pairs)}
	copied.summary.merge(&d.summary)
	return copied
}

// finish returns a run in memory. The draft must not change afterwards.
func (d *draft) finish(s *segment) *run {
	r := newRun(s, d.start, d.end)
	r.count, r.summary = len(d.pairs), &d.summary
	sorted := slices.Clone(d.pairs)
	slices.SortFunc(sorted, pair.compare)
	r.memory.Store(&sorted)
	return r
}

// run is a part of the index. Its pairs are in memory until they are written, and again
// once its file has proved damaged.
type run struct {
	segment    *segment
	start, end position
	count      int
	summary    *summary

	memory  atomic.Pointer[[]pair]
	file    *shared // or nil
	pagesAt int64

	rebuilding monitor.Turn
	lost       error // why it cannot be rebuilt; guarded by rebuilding
}

func newRun(s *segment, start, end position) *run {
	return &run{segment: s, start: start, end: end, summary: new(summary), rebuilding: monitor.NewTurn()}
}

func (r *run) pages() int { return (r.count + pagePairs - 1) / pagePairs }

func (r *run) bytes() int64 { return r.pagesAt + int64(r.count)*pairBytes + int64(r.pages())*4 }

// page returns a page of pairs, through a cache unless that is nil.
func (r *run) page(number int, cache *Cache) ([]pair, error) {
	first, end := number*pagePairs, min((number+1)*pagePairs, r.count)
	if memory := r.memory.Load(); memory != nil {
		return (*memory)[first:end], nil
	}
	offset := r.pagesAt + int64(number)*pageBytes
	if hit, found := cache.get(r.file, offset); found {
		return hit.pairs, nil
	}
	encoded := make([]byte, (end-first)*pairBytes+4)
	err := disk.ReadPadded(r.file, encoded, offset)
	if err != nil && !disk.IsUnreadable(err) {
		return nil, err
	}
	body := encoded[:len(encoded)-4]
	if err != nil || checksum(body) != binary.LittleEndian.Uint32(encoded[len(body):]) {
		if err := r.rebuild(); err != nil {
			return nil, err
		}
		return r.page(number, cache)
	}
	pairs := make([]pair, end-first)
	for i := range pairs {
		field := body[i*pairBytes:]
		pairs[i] = pair{block.Address(binary.LittleEndian.Uint64(field)), position(binary.LittleEndian.Uint64(field[8:]))}
	}
	cache.put(r.file, offset, cached{pairs: pairs, bytes: len(body)})
	return pairs, nil
}

// rebuild takes the pairs from the log, once for all readers.
func (r *run) rebuild() error {
	r.rebuilding.Take()
	defer r.rebuilding.Done()
	if r.memory.Load() != nil || r.lost != nil {
		return r.lost
	}
	var d draft
	err := r.segment.scan(r.start, r.end, func(e *entry, at, end position) error {
		d.add(e, at, end)
		return nil
	})
	if err != nil {
		return err
	}
	if len(d.pairs) != r.count {
		r.lost = r.segment.damagedAt(r.end - 1)
		return r.lost
	}
	r.memory.Store(d.finish(r.segment).memory.Load())
	return nil
}

// openRun opens a run's file. It returns nil if the file cannot be used.
func openRun(fsys disk.FS, path string, s *segment, start, end position) (*run, error) {
	file, err := fsys.Open(path, disk.ReadOnly)
	if disk.IsUnreadable(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	r := newRun(s, start, end)
	r.file = &shared{file, path, 1}
	valid, err := r.readHeader()
	if valid {
		return r, nil
	}
	if file.Close(); disk.IsUnreadable(err) {
		return nil, nil
	}
	return nil, err
}

func (r *run) readHeader() (valid bool, err error) {
	header := make([]byte, runHeaderBytes)
	if err := disk.ReadPadded(r.file, header, 0); err != nil {
		return false, err
	}
	length := binary.LittleEndian.Uint32(header[12:])
	if string(header[:8]) != runMagic || binary.LittleEndian.Uint32(header[8:]) != Version || length > maxSummary {
		return false, nil
	}
	text := make([]byte, length)
	if err := disk.ReadPadded(r.file, text, runHeaderBytes); err != nil {
		return false, err
	}
	r.count, r.pagesAt = int(binary.LittleEndian.Uint64(header[16:])), runHeaderBytes+int64(length)
	return checksum(slices.Concat(header[:24], text)) == binary.LittleEndian.Uint32(header[24:]) && json.Unmarshal(text, r.summary) == nil, nil
}

// writeRun merges neighbouring runs into a new file. That need not be synced: whatever
// power loss leaves of it fails a checksum, and is rebuilt.
func writeRun(fsys disk.FS, dir string, sources []*run) (*run, error) {
	r := newRun(sources[0].segment, sources[0].start, sources[len(sources)-1].end)
	for _, source := range sources {
		r.count += source.count
		r.summary.merge(source.summary)
	}
	path := filepath.Join(dir, fmt.Sprintf(runName, r.start, r.end, uint64(timeline.NewID())))
	file, err := fsys.Open(path, disk.Create)
	if err != nil {
		return nil, err
	}
	r.file = &shared{file, path, 1}
	if err := r.write(sources); err != nil {
		file.Close()
		return nil, errors.Join(err, fsys.Remove(path))
	}
	return r, nil
}

// write writes the header last, so that a run which the daemon's death cuts short has none.
func (r *run) write(sources []*run) error {
	text, err := json.Marshal(r.summary)
	if err != nil {
		return err
	}
	r.pagesAt = runHeaderBytes + int64(len(text))
	var out []byte
	offset, written := r.pagesAt, 0
	err = mergePairs(sources, func(p pair) (err error) {
		out = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(out, uint64(p.key)), uint64(p.at))
		if written++; written%pagePairs == 0 || written == r.count {
			out = binary.LittleEndian.AppendUint32(out, checksum(out[len(out)/pageBytes*pageBytes:]))
			if len(out) >= scanAhead || written == r.count {
				err = r.file.Write(offset, out)
				offset, out = offset+int64(len(out)), out[:0]
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	header := binary.LittleEndian.AppendUint32([]byte(runMagic), Version)
	header = binary.LittleEndian.AppendUint32(header, uint32(len(text)))
	header = binary.LittleEndian.AppendUint64(header, uint64(r.count))
	header = binary.LittleEndian.AppendUint32(header, checksum(slices.Concat(header, text)))
	return r.file.Write(0, header, text)
}
