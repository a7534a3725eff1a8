package delta

import (
	"fmt"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

// Decoder is the working memory for following one script at a time. A script may
// be hostile: one that makes no sense gives an error that wraps
// codec.ErrMalformed. The zero value is ready.
type Decoder struct {
	cache   cache
	sources []block.Extent
}

var (
	errNoVolumes  = fmt.Errorf("%w: a delta refers to the volumes where it may not", codec.ErrMalformed)
	errOutOfRange = fmt.Errorf("%w: a delta reaches out of range", codec.ErrMalformed)
)

func (d *Decoder) begin(before block.Reader) {
	d.cache.reset(before)
	d.sources = d.sources[:0]
}

// Sources lists what the last script read of the volumes, in no order and with
// repeats. It is valid until the decoder's next call.
func (d *Decoder) Sources() []block.Extent { return d.sources }

// Deep fills a part's data from a deep script. earlierPart returns the data of
// the part with a lower number, once that is whole.
func (d *Decoder) Deep(p Part, s Script, before block.Reader, earlierPart func(number int) []byte) error {
	d.begin(before)
	var h history
	literals, filled := s.Literals, 0
	for ops := codec.NewReader(s.Ops); ops.Len() > 0; {
		next := h.readStep(ops)
		if err := ops.Err(); err != nil {
			return err
		}
		if next.literals > len(literals) || filled+next.literals+next.length > len(p.Data) {
			return errOutOfRange
		}
		filled += copy(p.Data[filled:], literals[:next.literals])
		literals = literals[next.literals:]

		var err error
		switch into, from := p.Data[filled:][:next.length], int64(p.start()+filled)+next.source.shift; next.source.space {
		case replaced:
			err = d.copyReplaced(into, p, from-int64(p.start()))
		case earlier:
			err = copyEarlier(p, run{filled, filled + next.length}, from, earlierPart)
		default:
			err = d.copyFromVolume(into, block.VolumeID(next.source.space), from)
		}
		if err != nil {
			return err
		}
		filled += next.length
	}
	if filled+len(literals) != len(p.Data) {
		return fmt.Errorf("%w: a delta does not fill its part exactly", codec.ErrMalformed)
	}
	copy(p.Data[filled:], literals)
	return nil
}

// copyReplaced copies the part's old content from an offset in the part.
func (d *Decoder) copyReplaced(into []byte, p Part, offset int64) error {
	if offset < 0 || offset+int64(len(into)) > int64(len(p.Data)) {
		return errOutOfRange
	}
	for len(into) > 0 {
		e, skip := firstExtent(p.Addresses[offset/block.Size:block.RoundUp(offset+int64(len(into)))/block.Size]), offset%block.Size
		n := min(int64(len(into)), e.Bytes()-skip)
		if err := d.copyFromVolume(into[:n], e.Start.Volume(), e.Start.Offset()+skip); err != nil {
			return err
		}
		into, offset = into[n:], offset+n
	}
	return nil
}

// copyEarlier fills a run of a part with the batch's content from a position on.
func copyEarlier(p Part, into run, position int64, earlierPart func(number int) []byte) error {
	if position < 0 || position >= int64(p.start()+into.start) {
		return errOutOfRange
	}
	from := int(position)
	for from < p.start() && into.start < into.end {
		n := copy(p.Data[into.start:into.end], earlierPart(from / PartSize)[from%PartSize:])
		into.start, from = into.start+n, from+n
	}
	// A copy that overlaps itself repeats a pattern, of which each round has twice as much.
	for into.start < into.end {
		into.start += copy(p.Data[into.start:into.end], p.Data[from-p.start():into.start])
	}
	return nil
}

func (d *Decoder) copyFromVolume(into []byte, volume block.VolumeID, offset int64) error {
	if d.cache.before == nil {
		return errNoVolumes
	}
	if volume == 0 || offset < 0 || offset+int64(len(into)) > block.MaxVolumeSize {
		return errOutOfRange
	}
	if e, last := block.Span(volume, offset, int64(len(into))), len(d.sources)-1; last < 0 || d.sources[last] != e {
		d.sources = append(d.sources, e)
	}
	for len(into) > 0 {
		data, err := d.cache.read(block.Span(volume, offset, int64(len(into))))
		if err != nil {
			return err
		}
		n := copy(into, data[offset%block.Size:])
		into, offset = into[n:], offset+int64(n)
	}
	return nil
}
