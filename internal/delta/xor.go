package delta

import (
	"crypto/subtle"
	"encoding/binary"

	"rmirror/internal/block"
	"rmirror/internal/codec"
)

// The ops of an XOR script have an entry for each block. A block's parity is its
// XOR with its old content, and is mostly zeroes if little changed.
//
//	runs     varint   0: the literals hold the block itself
//	                  otherwise 1 + the number of runs of its parity
//	for each run:
//	  skip   varint   zeroes before it
//	  length varint   its bytes, which the literals hold

// run is a stretch of a block that is not zero.
type run struct{ start, end int }

const (
	// minZeroes is the fewest zeroes that are worth ending a run for.
	minZeroes = 8
	// runCost is about what a run adds to the ops.
	runCost = 3
	maxRuns = block.Size/minZeroes + 1
)

// appendRuns appends the runs of a block, and returns the cost in bytes of sending them.
func appendRuns(runs []run, data []byte) (_ []run, cost int) {
	var zeroes [block.Size]byte
	for start := commonPrefix(data, zeroes[:]); start < len(data); {
		end := start &^ (minZeroes - 1)
		for end < len(data) && binary.LittleEndian.Uint64(data[end:]) != 0 {
			end += minZeroes
		}
		end -= commonSuffix(data[:end], zeroes[:])
		runs, cost = append(runs, run{start, end}), cost+end-start+runCost
		start = end + commonPrefix(data[end:], zeroes[:])
	}
	return runs, cost
}

// XOR describes each block of a part by its parity, or as it is if that is no worse.
func (e *Encoder) XOR(p Part, before Volumes) (Script, error) {
	if err := e.begin(p, before); err != nil {
		return Script{}, err
	}
	for i := range p.Addresses {
		data := p.Data[i*block.Size:][:block.Size]
		if old := e.old.block(i); old == nil || !e.addParity(data, old) {
			e.script.Ops = append(e.script.Ops, 0)
			e.script.Literals = append(e.script.Literals, data...)
		}
	}
	return e.script, nil
}

// addParity adds a block's parity to the script if it pays. It overwrites old.
func (e *Encoder) addParity(data, old []byte) bool {
	var room [maxRuns]run
	_, dataCost := appendRuns(room[:0], data) // its own zeroes would compress away
	parity := old
	subtle.XORBytes(parity, data, old)
	runs, cost := appendRuns(room[:0], parity)
	if cost > dataCost-dataCost/8 { // a near tie goes to the data, which compresses better
		return false
	}
	ops, end := binary.AppendUvarint(e.script.Ops, uint64(1+len(runs))), 0
	for _, r := range runs {
		ops = binary.AppendUvarint(binary.AppendUvarint(ops, uint64(r.start-end)), uint64(r.end-r.start))
		e.script.Literals = append(e.script.Literals, parity[r.start:r.end]...)
		end = r.end
	}
	e.script.Ops = ops
	return true
}

// XOR fills a part's data from an XOR script.
func (d *Decoder) XOR(p Part, s Script, before block.Reader) error {
	d.begin(before)
	ops, literals := codec.NewReader(s.Ops), codec.NewReader(s.Literals)
	for i, at := range p.Addresses {
		data := p.Data[i*block.Size:][:block.Size]
		entry := ops.Count(1 + maxRuns)
		if entry == 0 {
			copy(data, literals.Take(block.Size))
			continue
		}
		if err := d.copyFromVolume(data, at.Volume(), at.Offset()); err != nil {
			return err
		}
		for range entry - 1 {
			data = data[ops.Count(len(data)):]
			data = data[subtle.XORBytes(data, data, literals.Take(ops.Count(len(data)))):]
		}
	}
	if err := ops.Finish(); err != nil {
		return err
	}
	return literals.Finish()
}
