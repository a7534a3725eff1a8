package nbd

import "rmirror/internal/block"

// A block status reply may cover less than was asked, and the client then asks
// again. These bound the work of one.
const (
	maxStatusSpan    = 1 << 30
	maxOneExtentSpan = 32 << 20 // QEMU asks for the whole disk, once for each extent
	maxDescriptors   = 8192
	descriptorSize   = 8
)

// blockStatus returns the body of the reply to a block status request.
func (c *connection) blockStatus(r request) (loan, error) {
	span, limit := block.Range{Offset: r.Offset, Length: min(r.Length, maxStatusSpan)}, maxDescriptors
	if r.flags&flagOneExtent != 0 {
		span.Length, limit = min(r.Length, maxOneExtentSpan), 1
	}
	allocated, err := c.export.Allocated(span)
	if err != nil {
		return loan{}, err
	}
	descriptors := describe(span, allocated, limit)
	body, err := c.borrowBody(int64(len(descriptors)))
	copy(body.bytes, descriptors)
	return body, err
}

// describe encodes the start of a span as at most limit runs of data and holes,
// each a length and a state.
func describe(span block.Range, allocated []block.Range, limit int) []byte {
	var out []byte
	position := span.Offset
	add := func(end int64, state uint32) {
		if end = min(end, span.End()); end > position && len(out) < limit*descriptorSize {
			out = wire.AppendUint32(wire.AppendUint32(out, uint32(end-position)), state)
			position = end
		}
	}
	for len(allocated) > 0 {
		add(allocated[0].Offset, stateHole)
		for len(allocated) > 1 && allocated[1].Offset == allocated[0].End() {
			allocated = allocated[1:]
		}
		add(allocated[0].End(), stateData)
		allocated = allocated[1:]
	}
	add(span.End(), stateHole)
	return out
}
