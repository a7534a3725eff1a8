package batch

import (
	"encoding/binary"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/timeline"
)

// Head says where a batch belongs, and carries the changes that are not data.
//
//	flags     byte
//	point     varint
//	stamp     u64
//	parent    varint, as stamp - parent
//	step      catch-up u64, number, epoch u64, as of varint      if flagStep
//	lineage   count, then id u64, term varint, first varint      if flagLineage
//	layout    last ID, count, then ID, size, sector, name        if flagLayout
//	mark      length, name                                       if flagMark
type Head struct {
	// Point and Stamp name the state after the batch. Parent is the stamp of
	// the state that it must be applied to.
	Point         timeline.Point
	Stamp, Parent timeline.Stamp

	// Step is set in the batches of a catch-up. They have no parent, and all but
	// the last have no point.
	Step timeline.Step

	// Lineage, unless nil, is the lineage of Point.
	Lineage timeline.Lineage
	// Layout, unless nil, takes effect before the batch's data.
	Layout *block.Layout
	// Foreign says that what Layout adds has content already, which no batch
	// carries. Otherwise it reads as zeroes.
	Foreign bool
	// Mark, unless empty, is a name for Point.
	Mark string
}

const (
	flagStep = 1 << iota
	flagLineage
	flagLayout
	flagForeign
	flagMark
	flagsEnd
)

// After returns the position of a site that applies the batch at another.
func (h *Head) After(before timeline.Position) timeline.Position {
	if h.Point == 0 {
		before.Step = h.Step
		return before
	}
	after := timeline.Position{Lineage: before.Lineage, Point: h.Point, Stamp: h.Stamp, Mark: h.Mark}
	if h.Lineage != nil {
		after.Lineage = h.Lineage
	}
	return after
}

// AppendHead appends the head's encoding.
func (h *Head) AppendHead(out []byte) []byte {
	flags := len(out)
	out = append(out, 0)
	out = binary.AppendUvarint(out, uint64(h.Point))
	out = binary.LittleEndian.AppendUint64(out, uint64(h.Stamp))
	out = binary.AppendUvarint(out, uint64(h.Stamp-h.Parent))
	if h.Step != (timeline.Step{}) {
		out[flags] |= flagStep
		out = binary.LittleEndian.AppendUint64(out, uint64(h.Step.CatchUp))
		out = binary.AppendUvarint(out, h.Step.Number)
		out = binary.LittleEndian.AppendUint64(out, uint64(h.Step.Epoch))
		out = binary.AppendUvarint(out, uint64(h.Step.AsOf))
	}
	if h.Lineage != nil {
		out[flags] |= flagLineage
		out = appendLineage(out, h.Lineage)
	}
	if h.Layout != nil {
		out[flags] |= flagLayout
		out = appendLayout(out, h.Layout)
	}
	if h.Foreign {
		out[flags] |= flagForeign
	}
	if h.Mark != "" {
		out[flags] |= flagMark
		out = codec.AppendBytes(out, []byte(h.Mark))
	}
	return out
}

// ReadHead reads what AppendHead wrote. A failure is left in the reader.
func ReadHead(r *codec.Reader) Head {
	flags := r.Byte()
	if flags >= flagsEnd {
		r.Fail("a batch has unknown flags")
	}
	h := Head{Point: timeline.Point(r.Uvarint()), Stamp: timeline.Stamp(r.Uint64()), Foreign: flags&flagForeign != 0}
	h.Parent = h.Stamp - timeline.Stamp(r.Uvarint())
	if flags&flagStep != 0 {
		h.Step = timeline.Step{CatchUp: timeline.ID(r.Uint64()), Number: r.Uvarint(), Epoch: timeline.ID(r.Uint64()), AsOf: timeline.Point(r.Uvarint())}
	}
	if flags&flagLineage != 0 {
		h.Lineage = readLineage(r)
	}
	if flags&flagLayout != 0 {
		h.Layout = readLayout(r)
	}
	if flags&flagMark != 0 {
		h.Mark = string(r.Bytes(block.MaxNameLength))
		if err := block.CheckName(h.Mark); err != nil {
			r.Fail("a mark: " + err.Error())
		}
	}
	return h
}

func appendLineage(out []byte, lineage timeline.Lineage) []byte {
	out = binary.AppendUvarint(out, uint64(len(lineage)))
	for _, epoch := range lineage {
		out = binary.LittleEndian.AppendUint64(out, uint64(epoch.ID))
		out = binary.AppendUvarint(out, uint64(epoch.Term))
		out = binary.AppendUvarint(out, uint64(epoch.First))
	}
	return out
}

func readLineage(r *codec.Reader) timeline.Lineage {
	lineage := make(timeline.Lineage, r.Count(timeline.MaxEpochs))
	var previous timeline.Point
	for i := range lineage {
		lineage[i] = timeline.Epoch{ID: timeline.ID(r.Uint64()), Term: timeline.Term(r.Uvarint()), First: timeline.Point(r.Uvarint())}
		if lineage[i].First <= previous {
			r.Fail("epochs are out of order")
		}
		previous = lineage[i].First
	}
	return lineage
}

func appendLayout(out []byte, layout *block.Layout) []byte {
	out = binary.AppendUvarint(out, uint64(layout.LastID))
	out = binary.AppendUvarint(out, uint64(len(layout.Volumes)))
	for _, volume := range layout.Volumes {
		out = binary.AppendUvarint(out, uint64(volume.ID))
		out = binary.AppendUvarint(out, uint64(volume.Size))
		out = binary.AppendUvarint(out, uint64(volume.Sector))
		out = codec.AppendBytes(out, []byte(volume.Name))
	}
	return out
}

func readLayout(r *codec.Reader) *block.Layout {
	const idLimit = 1 << 30
	layout := &block.Layout{LastID: block.VolumeID(r.Count(idLimit))}
	for range r.Count(block.MaxVolumes) {
		layout.Volumes = append(layout.Volumes, block.Volume{
			ID:     block.VolumeID(r.Count(idLimit)),
			Size:   int64(r.Count(block.MaxVolumeSize)),
			Sector: r.Count(block.Size),
			Name:   string(r.Bytes(block.MaxNameLength)),
		})
	}
	if err := layout.Check(); err != nil {
		r.Fail(err.Error())
	}
	return layout
}
