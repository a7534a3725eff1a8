package e2e

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/test/rig"
	"rmirror/transport"
)

// requireOthersUnharmed runs abuse, and checks that an NBD connection and a link that were open before it still work.
func requireOthersUnharmed(t *testing.T, abuse func(p *pair)) {
	t.Helper()
	p, image := newFilledPair(t, mib)
	client, link := p.a.Dial("db/data"), p.b.Group("db").Primary
	abuse(p)
	_, err := client.WriteAt(noise(1, blockSize), 0)
	check(t, err)
	copy(image, noise(1, blockSize))
	p.requireMirrored(image)
	if now := p.b.Group("db").Primary; now != link {
		t.Errorf("the link from %q was replaced by one from %q", link, now)
	}
}

func connectRaw(t *testing.T, network, address string) net.Conn {
	t.Helper()
	conn := must(net.Dial(network, address))
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	return conn
}

func requireHangUp(t *testing.T, conn net.Conn, after []byte) {
	t.Helper()
	_, _ = conn.Write(after) // it may hang up before it has read all
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the daemon kept the connection open")
	}
}

func TestAMalformedNBDRequestCostsOnlyItsConnection(t *testing.T) {
	t.Parallel()
	const fixedNewstyle, exportName, name = "\x00\x00\x00\x01", "IHAVEOPT\x00\x00\x00\x01", "\x00\x00\x00\x07db/data"
	requireOthersUnharmed(t, func(p *pair) {
		for _, opening := range []string{"", fixedNewstyle, fixedNewstyle + exportName + name} {
			conn := connectRaw(t, "unix", filepath.Join(p.a.Dir, "nbd.sock"))
			requireHangUp(t, conn, append([]byte(opening), noise(1, 64)...))
		}
	})
}

// openLink connects to a site with its key.
func openLink(t *testing.T, s *rig.Site) *transport.Conn {
	t.Helper()
	key := must(transport.ParseKey(must(os.ReadFile(s.Key))))
	link, err := transport.Client(context.Background(), connectRaw(t, "tcp", s.Listen), key)
	check(t, err)
	t.Cleanup(link.Close)
	return link
}

func TestGarbageOrAnOversizedFrameCostsOnlyItsLink(t *testing.T) {
	t.Parallel()
	requireOthersUnharmed(t, func(p *pair) {
		requireHangUp(t, connectRaw(t, "tcp", p.b.Listen), noise(1, 64))
		link := openLink(t, p.b)
		_ = link.Send(wire.KindHello, make([]byte, wire.MaxControl+1)) // it may hang up before it has read all
		if message, err := link.Receive(wire.MaxControl, nil); err == nil {
			t.Errorf("an oversized frame was answered with %q", message.Body)
		}
	})
}

// overlongBatch returns a group's first batch, whose one block decompresses to a mebibyte.
func overlongBatch(at timeline.Position) []byte {
	layout, volume := block.Layout{}.Add("data", mib, 0)
	b := &batch.Batch{Head: batch.Head{Point: at.Point, Stamp: at.Stamp, Lineage: at.Lineage, Layout: &layout}}
	b.Write(block.At(volume.ID, 0), noise(1, blockSize))
	encoded := must(batch.Encode(nil, b, batch.Options{}))
	_, outline, _ := batch.ReadOutline(encoded)

	stream := must(zstd.NewWriter(nil)).EncodeAll(make([]byte, mib), nil)
	part := binary.AppendUvarint([]byte{byte(batch.NoDelta)}, uint64(len(stream))<<2|uint64(batch.Zstd))
	part = append(binary.AppendUvarint(part, blockSize), stream...)
	part = binary.LittleEndian.AppendUint32(part, crc32.Checksum(part, crc32.MakeTable(crc32.Castagnoli)))
	return slices.Concat(encoded[:outline], part, encoded[len(encoded)-8:])
}

func TestAFrameThatDecompressesPastItsSizeCostsOnlyItsLink(t *testing.T) {
	t.Parallel()
	requireOthersUnharmed(t, func(p *pair) {
		link := openLink(t, p.b)
		at := timeline.Position{Point: 1, Stamp: 1, Lineage: timeline.Lineage{{ID: timeline.NewID(), Term: 1, First: 1}}}
		check(t, wire.Send(link, wire.KindHello, wire.Hello{
			Intent: wire.Feed, Group: store.Identity{Name: "faulty", ID: timeline.NewID()}, Position: at, Briefing: wire.Briefing{Settings: settings.Default()},
		}))
		check(t, link.Send(wire.KindBatch, overlongBatch(at)))
		for _, kind := range []transport.Kind{wire.KindWelcome, wire.KindRefusal} {
			if message, err := link.Receive(wire.MaxControl, nil); err != nil || message.Kind != kind {
				t.Fatalf("wanted a message of kind %d, got %d, %q: %v", kind, message.Kind, message.Body, err)
			}
		}
		g := p.b.Group("faulty")
		if requireContains(t, g.Problem, "decompress"); g.Point != 0 {
			t.Errorf("the batch was committed as point %d", g.Point)
		}
	})
}
