package site

import (
	"bytes"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/disk"
)

func TestAnAdoptedFileKeepsWhatWasAppendedInItsLastBlock(t *testing.T) {
	withPair(t, usualLimits, func(a, _ *machine) {
		const size, grown = 6000, 20000
		adopted, want := Name{"db", "adopted"}, noise(grown)
		a.create("/disk", want[:size])
		a.must(a.AdoptVolume(a.t.Context(), adopted, "/disk"))
		a.must(a.wait())
		file, _ := a.fs.Open("/disk", disk.ReadWrite)
		a.must(file.Write(size, want[size:]))
		v, err := a.Volume(a.t.Context(), adopted)
		a.must(err)
		copy(want[size-7:], "written") // which is journaled as a whole block, and applied after the growth
		_, err = v.Apply([]block.Change{{Range: block.Range{Offset: size - 7, Length: 7}, Data: []byte("written")}})
		a.must(err)
		_, err = a.GrowVolume(a.t.Context(), adopted, grown, false)
		a.must(err)
		a.must(a.wait())

		a.disk.Kill() // before a checkpoint
		a.restart()
		v, err = a.Volume(a.t.Context(), adopted)
		a.must(err)
		got := make([]byte, grown)
		if a.must(v.ReadAt(got, 0)); !bytes.Equal(got, want) {
			t.Error("the volume lacks what was appended")
		}
		a.requireIdenticalMirror()
	})
}
