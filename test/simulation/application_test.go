package simulation

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/settings"
	"rmirror/internal/site"
	"rmirror/pipeline"
	"rmirror/volume"
)

// writeLimit is longer than any simulated disk takes, and shorter than a link stalls.
const writeLimit = 9 * time.Second

// settle finds out which state a primary holds, after a crash or an error. It reports
// whether the primary is ready for more requests.
func (w *world) settle(n *node) bool {
	if !n.up() {
		return false
	}
	if !n.own.inDoubt {
		return true
	}
	read, err := n.read()
	if err != nil || !n.up() {
		return false
	}
	w.requireOwnWrites(n, read)
	n.own = n.own.upTo(n.own.find(read), read)
	return true
}

func (w *world) requireOwnWrites(n *node, held content) {
	switch place := n.own.find(held); {
	case place < 0:
		w.violated(2, "%s holds a state that the group never passed through", n.address)
	case place < n.own.answered:
		w.violated(2, "%s has gone back to state %d, but %d had to survive", n.address, place, n.own.answered)
	}
}

func (w *world) pickVolume(n *node) (string, *volume.Volume) {
	if !w.settle(n) || len(n.own.now) == 0 {
		return "", nil
	}
	name := oneOf(w, n.own.now.names()...)
	v, _ := n.site.Volume(context.Background(), site.Name{Group: group, Volume: name})
	return name, v
}

func (w *world) write() { w.writeTo(w.primary) }

func (w *world) writeTo(n *node) {
	if w.throttled {
		w.healAll() // or the writer would wait for ever, as was asked for
	}
	name, v := w.pickVolume(n)
	if v == nil {
		return
	}
	h := n.own
	changes, before := make([]block.Change, oneOf(w, 1, 1, 2, 5, 12)), h.last()
	for i := range changes {
		changes[i] = w.randomChange(h.now, name)
		h.propose(func(c content) { c.apply(name, changes[i]) })
	}
	start := time.Now()
	done, err := v.Apply(changes)
	w.logf("%d of %d writes to %s on %s, up to state %d: %v", done, len(changes), name, n.address, before+done, err)
	if took := time.Since(start); took > writeLimit && !w.throttled && !w.frozen {
		w.violated(3, "writes took %v", took)
	}
	h.answered, h.inDoubt = before+done, err != nil
}

// randomChange favours what deltas feed on: small edits, and bytes from elsewhere.
func (w *world) randomChange(c content, name string) block.Change {
	size := int64(len(c[name]))
	r := block.Range{Offset: w.Int64N(size) / oneOf[int64](w, 1, 1, 8), Length: 1 + w.Int64N(oneOf[int64](w, 600, 8<<10, 64<<10))}
	if w.IntN(4) > 0 {
		r = block.Range{Offset: r.Offset &^ (block.Size - 1), Length: block.RoundUp(r.Length)}
	}
	r.Length = min(r.Length, size-r.Offset)
	data := bytes.Clone(c[name][r.Offset:r.End()])
	switch w.IntN(8) {
	case 0:
		data = nil
	case 1:
		clear(data)
	case 2, 3:
		w.fill(data[w.IntN(len(data)):][:1])
	case 4, 5:
		source := c[oneOf(w, c.names()...)]
		copy(data, source[w.IntN(len(source)):])
	default:
		w.fill(data)
	}
	return block.Change{Range: r, Data: data}
}

func (w *world) fill(data []byte) {
	mask, bits := oneOf[byte](w, 0xff, 0x0f), uint64(0)
	for i := range data {
		if bits >>= 8; i%8 == 0 {
			bits = w.Uint64()
		}
		data[i] = byte(bits) & mask
	}
}

func (w *world) flush() { w.flushOn(w.primary) }

// flushOn flushes twice at once now and then, so that callers share syncs.
func (w *world) flushOn(n *node) {
	_, v := w.pickVolume(n)
	if v == nil {
		return
	}
	if w.IntN(3) == 0 {
		w.background.Go(func() { _ = v.Flush() })
		time.Sleep(time.Microsecond)
		w.writeTo(n)
	}
	if !n.own.inDoubt {
		w.flushAndNote(n, v)
	}
}

// flushAndNote flushes, and reports whether a quorum of peers has answered for that.
func (w *world) flushAndNote(n *node, v *volume.Volume) (replicated bool) {
	h, before := n.own, n.status()
	s, limit := before.Settings, writeLimit
	if s.Ack != settings.AckLocal {
		limit = map[settings.WhenAlone]time.Duration{settings.Continue: patience, settings.Block: 15 * time.Second}[s.WhenAlone]
	}
	flushed := make(chan error, 1)
	w.background.Go(func() { flushed <- v.Flush() })
	select {
	case err := <-flushed:
		if w.logf("flushed state %d with --ack %s: %v", h.answered, s.Ack, err); err != nil {
			return false
		}
	case <-time.After(limit):
		if (s.Ack == settings.AckLocal || s.WhenAlone == settings.Continue) && n.up() {
			w.violated(3, "a flush took over %v", limit)
		}
		return false
	}
	if s.Ack != settings.AckMemory {
		h.synced = h.answered
	}
	if s.Ack != settings.AckMemory || n == w.primary { // the peers of an old primary belong to the new one
		h.flushed = h.answered
	}
	after := n.status().Quorum
	return after != nil && before.Quorum != nil && after.FlushedAlone == before.Quorum.FlushedAlone
}

func (w *world) pause() {
	time.Sleep(time.Duration(w.Int64N(int64(oneOf(w, time.Millisecond, 20*time.Millisecond, 20*time.Millisecond, 300*time.Millisecond, 6*time.Second)))))
}

func (w *world) checkReads() {
	w.primary.own.inDoubt = true
	w.settle(w.primary)
}

// changeLayout runs a command on the volumes, which is durable once it has succeeded.
func (w *world) changeLayout(effect func(content), command func(*site.Site) error) {
	h := w.primary.own
	h.propose(effect)
	err := command(w.primary.site)
	sizes := map[string]int{}
	for name, data := range h.now {
		sizes[name] = len(data)
	}
	w.logf("changed the volumes to %v, state %d: %v", sizes, h.last(), err)
	if h.inDoubt = err != nil; err == nil {
		h.answered, h.flushed, h.synced = h.last(), h.last(), h.last()
	}
}

func (w *world) newName() site.Name {
	w.names++
	return site.Name{Group: group, Volume: fmt.Sprint("v", w.names)}
}

func (w *world) createVolume() {
	name, size := w.newName(), (8+w.Int64N(80))*block.Size
	w.changeLayout(func(c content) { c[name.Volume] = make([]byte, size) },
		func(s *site.Site) error { return s.CreateVolume(context.Background(), name, size) })
}

func (w *world) changeVolumes() {
	if !w.settle(w.primary) {
		return
	}
	names := w.primary.own.now.names()
	if len(names) == 0 || len(names) < 3 && w.IntN(2) == 0 {
		oneOf(w, w.createVolume, w.adoptVolume)()
		return
	}
	name := site.Name{Group: group, Volume: oneOf(w, names...)}
	if more := (1 + w.Int64N(16)) * block.Size; w.IntN(2) == 0 {
		w.growVolume(name, more)
		return
	}
	w.removeVolume()
}

// growVolume expects an adopted volume to take over what its file holds, as one does that
// was larger on a branch that the site has given up.
func (w *world) growVolume(name site.Name, more int64) {
	added, status := make([]byte, more), w.primary.status()
	if status.Problem != "" {
		return
	}
	for _, v := range status.Volumes {
		if v.Name == name.Volume && v.Adopted != "" {
			file, err := w.primary.fs.Open(v.Adopted, disk.ReadOnly)
			if err != nil || disk.ReadPadded(file, added, v.SizeBytes) != nil {
				return
			}
		}
	}
	w.changeLayout(func(c content) { c[name.Volume] = append(c[name.Volume], added...) }, func(s *site.Site) error {
		_, err := s.GrowVolume(context.Background(), name, more, true)
		return err
	})
}

func (w *world) removeVolume() {
	if !w.settle(w.primary) || len(w.primary.own.now) == 0 {
		return
	}
	name := site.Name{Group: group, Volume: oneOf(w, w.primary.own.now.names()...)}
	w.changeLayout(func(c content) { delete(c, name.Volume) }, func(s *site.Site) error { return s.RemoveVolume(context.Background(), name) })
}

// adoptVolume adopts a file that its owner has only just written, and not synced.
func (w *world) adoptVolume() {
	name, data, fs := w.newName(), make([]byte, 1+w.IntN(200<<10)), w.primary.fs
	w.fill(data[:len(data)/2])
	path := "/" + name.Volume
	file, err := fs.Open(path, disk.Create)
	if err != nil || file.Write(0, data) != nil {
		return
	}
	w.changeLayout(func(c content) { c[name.Volume] = data },
		func(s *site.Site) error { return s.AdoptVolume(context.Background(), name, path) })
}

const maxSpool = 512 << 10

func (w *world) randomSettings() settings.Settings {
	s := settings.Default()
	s.RPO = oneOf(w, 100*time.Millisecond, time.Second)
	s.Pipeline = oneOf(w, pipeline.Serial, pipeline.Fine, pipeline.Threaded, pipeline.Hybrid)
	s.Compress = oneOf(w, settings.CompressAuto, settings.CompressNone, settings.CompressLZ4, settings.CompressZstd)
	s.Delta = oneOf(w, settings.DeltaAuto, settings.DeltaOff, settings.DeltaXOR, settings.DeltaDeep)
	s.Batching = oneOf(w, settings.Adaptive, settings.Adaptive, settings.BestEffort)
	s.Coalesce = w.IntN(6) > 0
	s.SpoolSize = oneOf[int64](w, 0, 64<<10, maxSpool, maxSpool)
	s.BandwidthLimit = oneOf[int64](w, 0, 0, 0, 300<<10)
	w.chooseAck(&s)
	if w.IntN(30) == 0 {
		s.WhenBehind, w.throttled = settings.Throttle, true
	}
	return s
}

func (w *world) changeSettings() {
	if next := w.randomSettings(); w.primary.up() {
		err := w.primary.site.ChangeGroup(context.Background(), group, site.Change{Tune: func(s *settings.Settings) error {
			*s = next
			return nil
		}})
		w.logf("settings %+v: %v", next, err)
	}
}
