package site

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/batch"
	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/keyring"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/transport"
)

// peer plays a primary that has the key, and may say anything to a real site.
type peer struct {
	t       *testing.T
	site    *Site
	network *sim.Network
	key     transport.Key
	conn    *transport.Conn
}

var (
	lineage = timeline.Lineage{{ID: 1, Term: 1, First: 1}}
	layout  = block.Layout{LastID: 1, Volumes: []block.Volume{{ID: 1, Name: "data", Size: 8 * block.Size}}}
	content = bytes.Repeat([]byte("a block of text "), block.Size/16)
)

// withPeer runs a test on a mirror at point 1, whose first block holds content.
func withPeer(t *testing.T, test func(p *peer)) {
	synctest.Test(t, func(t *testing.T) {
		p := &peer{t: t, network: sim.NewNetwork(1, time.Millisecond, 1<<30), key: transport.GenerateKey()}
		fsys, limits := sim.NewDisk(1, time.Millisecond).Start(), DefaultLimits()
		limits.IndexBytes = 64 << 10
		err := disk.MakeDir(fsys, "/site")
		if err == nil {
			p.site, err = Open(Options{FS: fsys, Dir: "/site", Keys: keyring.Of(p.key), Listener: p.network.Listen("mirror"), Threads: 2, Limits: limits, Log: slog.New(slog.DiscardHandler)})
		}
		if err != nil {
			t.Fatal(err)
		}
		defer time.Sleep(time.Minute) // for links that linger
		defer p.site.Close()
		defer func() { p.conn.Close() }()
		p.connect("db")
		if err := p.send(wire.KindBatch, encode(t, batch.Head{Point: 1, Stamp: 1, Lineage: lineage, Layout: &layout}, 0, batch.Options{})); err != nil {
			t.Fatal(err)
		}
		test(p)
	})
}

func (p *peer) connect(group string) {
	if p.conn != nil {
		p.conn.Close()
	}
	raw, err := p.network.Listen("primary").Dial(context.Background(), "mirror")
	if err == nil {
		p.conn, err = transport.Client(context.Background(), raw, p.key)
	}
	if err == nil {
		err = wire.Send(p.conn, wire.KindHello, wire.Hello{
			Intent: wire.Feed, Site: 1, Group: store.Identity{Name: group, ID: 1},
			Position: timeline.Position{Lineage: lineage, Point: 1000}, Briefing: wire.Briefing{Settings: settings.Default()},
		})
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

// send returns nil for an ack, and otherwise why there was none.
func (p *peer) send(kind transport.Kind, body []byte) error {
	defer time.AfterFunc(time.Minute, p.conn.Close).Stop()
	_ = p.conn.Send(kind, body)
	for {
		switch message, err := p.conn.Receive(wire.MaxControl, nil); {
		case err != nil || message.Kind == wire.KindAck:
			return err
		case message.Kind != wire.KindWelcome:
			return wire.Unexpected(message)
		}
	}
}

func (p *peer) point() timeline.Point { return p.site.Status(context.Background()).Groups[0].Point }

func encode(t testing.TB, head batch.Head, index int64, options batch.Options) []byte {
	b := &batch.Batch{Head: head}
	b.Write(block.At(1, index*block.Size), content)
	options.Workers = 1
	encoded, err := batch.Encode(nil, b, options)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

// filled is a group whose every block holds the same.
type filled []byte

func (f filled) ReadBlocks(into []byte, _ block.Address) error {
	copy(into, bytes.Repeat(f, len(into)/len(f)))
	return nil
}

func TestABatchOutOfPlaceCostsOnlyItsLink(t *testing.T) {
	next := batch.Head{Point: 2, Stamp: 2, Parent: 1}
	for name, c := range map[string]struct {
		encoded []byte
		want    wire.Cause
	}{
		"delivered twice":        {encode(t, batch.Head{Point: 1, Stamp: 1}, 1, batch.Options{}), wire.Diverged},
		"after a gap":            {encode(t, batch.Head{Point: 3, Stamp: 3, Parent: 2}, 1, batch.Options{}), wire.Diverged},
		"after another point 1":  {encode(t, batch.Head{Point: 2, Stamp: 9, Parent: 8}, 1, batch.Options{}), wire.Diverged},
		"a step out of nowhere":  {encode(t, batch.Head{Step: timeline.Step{CatchUp: 5, Number: 2}}, 1, batch.Options{}), wire.Diverged},
		"outside the volume":     {encode(t, next, 8, batch.Options{}), wire.Failed},
		"cut short":              {encode(t, next, 1, batch.Options{})[:100], wire.Failed},
		"a delta on other bytes": {encode(t, next, 1, batch.Options{Delta: batch.Deep, Before: filled(content), Layout: layout}), wire.Mismatch},
	} {
		withPeer(t, func(p *peer) {
			refusal, refused := errors.AsType[*wire.Refusal](p.send(wire.KindBatch, c.encoded))
			if !refused || refusal.Cause != c.want || p.point() != 1 {
				t.Errorf("%s: %+v, at point %d", name, refusal, p.point())
			}
			p.connect("db")
			if err := p.send(wire.KindBatch, encode(t, next, 1, batch.Options{})); err != nil || p.point() != 2 {
				t.Errorf("%s: the next link fails: %v", name, err)
			}
		})
	}
}

func TestAPeerCannotNameAFolderOutsideTheSite(t *testing.T) {
	withPeer(t, func(p *peer) {
		p.connect("../escape")
		if _, refused := errors.AsType[*wire.Refusal](p.send(wire.KindPin, nil)); !refused {
			t.Error("the hello is accepted")
		}
		if names, _ := p.site.folders.fs.List("/site"); len(names) != 1 {
			t.Errorf("the site holds %v", names)
		}
	})
}

// Whatever a peer sends, the mirror still has a point to restore.
func FuzzMirror(f *testing.F) {
	f.Add(byte(wire.KindBatch), encode(f, batch.Head{Point: 2, Stamp: 2, Parent: 1}, 1, batch.Options{Compression: batch.Zstd}))
	f.Add(byte(wire.KindBatch), encode(f, batch.Head{Step: timeline.Step{CatchUp: 5, Number: 1}}, 0, batch.Options{}))
	f.Add(byte(wire.KindPin), []byte(`{"point":1}`))
	f.Add(byte(wire.KindBriefing), []byte(`{"settings":{"pipeline":"x"}}`))
	f.Add(byte(wire.KindQuestion), []byte("12345678\x01\x01\x80\x80\x80\x80\x80\x02\x7f"))
	f.Fuzz(func(t *testing.T, kind byte, body []byte) {
		withPeer(t, func(p *peer) {
			_ = p.send(transport.Kind(kind), body)
			c, err := p.site.OpenCopy(context.Background(), "db", "")
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close()
			first := make([]byte, block.Size)
			if err := c.ReadBlocks(first, block.At(1, 0)); err != nil || !bytes.Equal(first, content) {
				t.Errorf("the first block has changed: %v", err)
			}
		})
	})
}
