//go:build bench

package bench

import (
	"errors"
	"io"
	"math"
	"os"
	"testing"

	"github.com/zeebo/xxh3"

	"rmirror/internal/block"
	"rmirror/internal/nbd"
	"rmirror/test/rig"
)

// system is a running server of one volume, with its mirror if it has one. It lasts
// until the test ends.
type system struct {
	// uris name its volumes, which have one size. client is connected to the first.
	uris   []string
	client *nbd.Client
	// link is nil unless the mirror is reached through one.
	link    *rig.Link
	line    line
	pids    []int
	folders []string
	// protect returns once the mirror has on disk every write that was answered.
	// It is nil without a mirror. A peer's can be called only once.
	protect func()
	// mirrorImage returns the path of a raw image of the first volume's mirror.
	mirrorImage func() string
	// primary and mirror are nil for a peer.
	primary, mirror *rig.Site
	// memoryPeer is nil unless the primary has one besides.
	memoryPeer *rig.Site
}

// route returns the address by which to reach a mirror: through a link of some
// shape, or with none, directly.
func (s *system) route(t testing.TB, address string, shape *rig.Shape) string {
	if shape == nil {
		return address
	}
	s.link = rig.NewLink(t, address, *shape)
	s.line = line{shape.BytesPerSecond, s.link.Bytes}
	return s.link.Address
}

func (s *system) peakMemory() peakMemory {
	if s.primary == nil {
		return peakMemory{math.NaN(), math.NaN()}
	}
	mirror := s.mirror.PeakMemory()
	if s.memoryPeer != nil {
		mirror = max(mirror, s.memoryPeer.PeakMemory())
	}
	return peakMemory{float64(s.primary.PeakMemory()) / mebibyte, float64(mirror) / mebibyte}
}

// census sums up an image.
type census struct {
	hash xxh3.Uint128
	// dataBytes is in blocks that are not zero, and distinctBytes counts equal ones once.
	dataBytes, distinctBytes int64
}

func takeCensus(t testing.TB, image io.Reader) (c census) {
	t.Helper()
	whole, seen := xxh3.New(), map[uint64]struct{}{}
	buffer := make([]byte, mebibyte)
	for {
		n, err := io.ReadFull(image, buffer)
		must(whole.Write(buffer[:n]))(t)
		for at := 0; at < n; at += block.Size {
			if data := buffer[at:min(n, at+block.Size)]; !block.IsZero(data) {
				c.dataBytes += block.Size
				seen[xxh3.Hash(data)] = struct{}{}
			}
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			c.hash, c.distinctBytes = whole.Sum128(), int64(len(seen))*block.Size
			return c
		}
		check(t, err)
	}
}

// served returns the census of the volume as an application reads it.
func (s *system) served(t testing.TB) census {
	t.Helper()
	return takeCensus(t, io.NewSectionReader(s.client, 0, s.client.Size()))
}

func (s *system) checkMirror(t testing.TB, want census) {
	t.Helper()
	image := must(os.Open(s.mirrorImage()))(t)
	defer image.Close()
	if got := takeCensus(t, image); got != want {
		t.Fatalf("the mirror is wrong: it has %+v, and should have %+v", got, want)
	}
}
