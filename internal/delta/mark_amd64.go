//go:build !purego

package delta

import "golang.org/x/sys/cpu"

// mark is markPortably, with vector instructions if the processor has them.
func mark(marks []uint64, data []byte, above int32) {
	if !cpu.X86.HasAVX2 || len(marks) == 0 {
		markPortably(marks, data, above)
		return
	}
	_ = data[64*len(marks)+6] // the last byte that is read
	markAVX2(&marks[0], len(marks), &data[0], above)
}

//go:noescape
func markAVX2(marks *uint64, words int, data *byte, above int32)
