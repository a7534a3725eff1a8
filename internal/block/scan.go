package block

import "iter"

// Scan reads the parts of an extent that may hold data, in order, through a buffer
// whose length is a multiple of Size. It stops once visit returns false or an error.
func Scan(view View, e Extent, buffer []byte, visit func(piece Extent, data []byte) (more bool, err error)) error {
	for !e.Empty() {
		// Reading a short extent costs less than asking about it first.
		if e.Bytes() > int64(len(buffer)) {
			var err error
			if e.Start, err = view.FirstData(e); err != nil || e.Empty() {
				return err
			}
		}
		var piece Extent
		piece, e = e.Cut(int64(len(buffer)))
		data := buffer[:piece.Bytes()]
		if err := view.ReadBlocks(data, piece.Start); err != nil {
			return err
		}
		if more, err := visit(piece, data); err != nil || !more {
			return err
		}
	}
	return nil
}

// NonZero yields the runs of blocks in data that are not all zeroes.
func NonZero(start Address, data []byte) iter.Seq2[Extent, []byte] {
	return func(yield func(Extent, []byte) bool) {
		blocks, first := len(data)/Size, 0
		for i := 0; i <= blocks; i++ {
			if i < blocks && !IsZero(data[i*Size:(i+1)*Size]) {
				continue
			}
			if first < i && !yield(Extent{start + Address(first), start + Address(i)}, data[first*Size:i*Size]) {
				return
			}
			first = i + 1
		}
	}
}
