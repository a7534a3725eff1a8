package block

// Range is a run of bytes of one volume. It need not be aligned.
type Range struct {
	Offset, Length int64
}

// End returns the offset of the first byte after the range.
func (r Range) End() int64 { return r.Offset + r.Length }

// Change is one write by an application.
type Change struct {
	Range
	// Data is the range's new content, or nil for zeroes.
	Data []byte
}

// MaxWrite bounds the data of one Change.
const MaxWrite = 32 << 20
