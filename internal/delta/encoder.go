package delta

import "rmirror/internal/block"

// Volumes is the state of a group that deltas may refer to.
type Volumes struct {
	// Reader may be nil, and then nothing is referred to.
	Reader block.Reader
	Layout block.Layout
}

// clip returns the part of an extent that may be referred to. That leaves out a
// block in which its volume ends, as the two sites may differ past that end.
func (v Volumes) clip(e block.Extent) block.Extent {
	volume, found := v.Layout.ByID(e.Start.Volume())
	if !found || v.Reader == nil {
		return block.Extent{}
	}
	return e.Intersect(block.Extent{Start: block.At(volume.ID, 0), End: block.At(volume.ID, volume.Size)})
}

// oldContent is what a part's blocks held before the batch.
type oldContent struct {
	known [partBlocks]bool
	data  [PartSize]byte
}

func (o *oldContent) load(p Part, before Volumes) error {
	clear(o.known[:])
	for i := 0; i < len(p.Addresses); {
		run := firstExtent(p.Addresses[i:])
		if e := before.clip(run); !e.Empty() {
			if err := before.Reader.ReadBlocks(o.data[i*block.Size:][:e.Bytes()], e.Start); err != nil {
				return err
			}
			for n := range int(e.End - e.Start) {
				o.known[i+n] = true
			}
		}
		i += int(run.End - run.Start)
	}
	return nil
}

// block returns the old content of the part's i-th block, or nil if there is none.
func (o *oldContent) block(i int) []byte {
	if i < 0 || i >= partBlocks || !o.known[i] {
		return nil
	}
	return o.data[i*block.Size:][:block.Size]
}

// Encoder is the working memory, about 1 MiB, for writing one script at a time.
// A script is valid until the encoder's next call. The zero value is ready.
type Encoder struct {
	old     oldContent
	matcher matcher
	script  Script
}

func (e *Encoder) begin(p Part, before Volumes) error {
	e.script = Script{e.script.Ops[:0], e.script.Literals[:0]}
	return e.old.load(p, before)
}
