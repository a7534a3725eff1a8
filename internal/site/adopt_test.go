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
		copy(want[size-7:], "written") // which is journaled as a whole block
		_, err = v.Apply([]block.Change{{Range: block.Range{Offset: size - 7, Length: 7}, Data: []byte("written")}})
		a.must(err)
		_, err = a.GrowVolume(a.t.Context(), adopted, grown, false)
		a.must(err)
		a.must(a.wait())

		a.disk.Kill()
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

func TestAVolumeGrowsByZeroesWhateverItsImageHasPastItsEnd(t *testing.T) {
	withPair(t, usualLimits, func(a, _ *machine) {
		const size, grown = 6144, 8192
		odd := Name{"db", "odd"}
		a.must(a.RemoveVolume(a.t.Context(), data))
		a.must(a.CreateVolume(a.t.Context(), odd, size))
		a.write(odd, size-7, []byte("written"))
		a.Close()
		const volumes = "/site/groups/db/volumes/"
		images, _ := a.fs.List(volumes)
		a.disk.Rot(volumes+images[len(images)-1], size+100)
		a.start()
		_, err := a.GrowVolume(a.t.Context(), odd, grown, false)
		a.must(err)
		v, err := a.Volume(a.t.Context(), odd)
		a.must(err)
		got, want := make([]byte, grown), make([]byte, grown)
		copy(want[size-7:], "written")
		if a.must(v.ReadAt(got, 0)); !bytes.Equal(got, want) {
			t.Error("the new part is not empty")
		}
		a.must(a.wait())
		a.requireIdenticalMirror()
	})
}
