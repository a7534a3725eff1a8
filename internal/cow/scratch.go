package cow

import (
	"errors"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/image"
	"rmirror/internal/monitor"
)

// Scratch is a volume that reads as a base does, but for what has been written to it.
// That is in a sparse image of its own, and is never synced, as it lasts no longer than
// the process. It is safe for concurrent use.
type Scratch struct {
	fs     disk.FS
	dir    string
	volume block.Volume
	base   block.View

	turn    monitor.Turn
	image   *image.Folder
	written block.Set
	ended   bool
}

var errDiscarded = errors.New("the snapshot has been removed, or given up on a full disk")

// NewScratch returns a scratch volume, which touches the disk only once it is written to.
func NewScratch(fsys disk.FS, dir string, volume block.Volume, base block.View) *Scratch {
	return &Scratch{fs: fsys, dir: dir, volume: volume, base: base, turn: monitor.NewTurn(), image: image.NewFolder(fsys, dir)}
}

// Close closes the image.
func (s *Scratch) Close() {
	s.turn.Take()
	defer s.turn.Done()
	s.ended = true
	s.image.Close()
}

// Discard closes the image and deletes it.
func (s *Scratch) Discard() error {
	s.Close()
	return s.fs.Remove(s.dir)
}

// Written reports whether anything has been written to it.
func (s *Scratch) Written() bool {
	s.turn.Take()
	defer s.turn.Done()
	return !s.written.Empty()
}

// Size returns the volume's size.
func (s *Scratch) Size() int64 { return s.volume.Size }

// Sector returns the volume's sector size, or 0.
func (s *Scratch) Sector() int { return s.volume.Sector }

// Flush has nothing to do.
func (s *Scratch) Flush() error { return nil }

// ReadAt reads bytes that lie within the volume.
func (s *Scratch) ReadAt(into []byte, offset int64) error {
	e := block.Span(s.volume.ID, offset, int64(len(into)))
	blocks := into
	if e.Bytes() != int64(len(into)) {
		blocks = make([]byte, e.Bytes())
	}
	s.turn.Take()
	held, lacking := s.written.Split(e)
	s.turn.Done()
	err := errors.Join(readExtents(s.image, held, blocks, e.Start), readExtents(s.base, lacking, blocks, e.Start))
	if len(blocks) != len(into) {
		copy(into, blocks[offset%block.Size:])
	}
	return err
}

// Apply makes changes in order, up to the first that fails.
func (s *Scratch) Apply(changes []block.Change) (done int, err error) {
	s.turn.Take()
	defer s.turn.Done()
	if err := s.prepare(); err != nil {
		return 0, err
	}
	for i, change := range changes {
		if err := s.apply(change); err != nil {
			return i, err
		}
	}
	return len(changes), nil
}

func (s *Scratch) prepare() error {
	switch {
	case s.ended:
		return errDiscarded
	case s.image.Has(s.volume.ID):
		return nil
	}
	return addImage(s.fs, s.dir, s.image, s.volume, false)
}

func (s *Scratch) apply(rest block.Change) error {
	for rest.Length > 0 {
		within, length := rest.Offset%block.Size, rest.Length&^(block.Size-1)
		data := rest.Data
		if within != 0 || length == 0 {
			length = min(rest.Length, block.Size-within)
			var err error
			if data, err = s.readBlock(block.At(s.volume.ID, rest.Offset)); err != nil {
				return err
			}
			clear(data[within:][:length])
			copy(data[within:][:length], rest.Data)
		}
		if err := s.store(block.Span(s.volume.ID, rest.Offset, length), data); err != nil {
			return err
		}
		if rest.Offset, rest.Length = rest.Offset+length, rest.Length-length; rest.Data != nil {
			rest.Data = rest.Data[length:]
		}
	}
	return nil
}

func (s *Scratch) readBlock(at block.Address) ([]byte, error) {
	data := make([]byte, block.Size)
	if s.written.Contains(at) {
		return data, s.image.ReadBlocks(data, at)
	}
	return data, s.base.ReadBlocks(data, at)
}

func (s *Scratch) store(e block.Extent, data []byte) (err error) {
	if data == nil {
		err = s.image.Zero(e)
	} else {
		err = s.image.Write(e, data[:e.Bytes()])
	}
	if err == nil {
		s.written.Add(e)
	}
	return err
}

// Allocated returns the parts of a range that may hold data.
func (s *Scratch) Allocated(r block.Range) ([]block.Range, error) {
	const stride = 1 << 20 // a view tells only where data begins
	var allocated block.Set
	whole := block.Span(s.volume.ID, r.Offset, r.Length)
	for e := whole; !e.Empty(); {
		var err error
		if e.Start, err = s.base.FirstData(e); err != nil {
			return nil, err
		}
		var piece block.Extent
		piece, e = e.Cut(stride)
		allocated.Add(piece)
	}
	if err := s.image.Allocated(&allocated, whole); err != nil {
		return nil, err
	}
	return allocated.Ranges(r), nil
}
