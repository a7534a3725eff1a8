package metrics

import (
	"rmirror/internal/report"
	"rmirror/internal/store"
)

var (
	role             = describe("role", "1 for this site's role in the group.", "role")
	working          = describe("working", "0 if the group cannot work on this site; status says why.")
	alarms           = describe("alarms", "The problems that status --check reports.")
	point            = describe("point", "The newest durable point, and 0 until a first copy is whole.")
	pointTime        = describe("point_timestamp_seconds", "When the newest durable point was sealed.")
	rpo              = describe("rpo_seconds", "How old a write may be before every mirror has it.")
	volumeSize       = describe("volume_size_bytes", "The size of a volume.", "volume")
	primaryConnected = describe("primary_connected", "On a mirror, 1 while a link feeds it.")
	held             = describe("held_bytes", "On a mirror, the newest batches that it holds in memory for --ack memory.")

	mirrors  = describe("mirrors", "The mirrors with a disk that this site feeds.")
	written  = describe("written_bytes_total", "Data that applications have written.")
	encoded  = describe("encoded_bytes_total", "The size of the streamed batches, once encoded.")
	saved    = describe("saved_bytes_total", "What coalescing, deltas and compression took off the streamed batches.")
	interval = describe("interval_seconds", "The time for which a batch stays open.")
	flush    = describe("flush_seconds", "How long applications' flushes took.")
	stage    = describe("stage_seconds", "How long a batch took to encode, to cross a link, and to be committed.", "mirror", "stage")

	quorumState    = describe("quorum_state", "1 for what becomes of flushes that wait for peers.", "state")
	quorumPresent  = describe("quorum_present", "The peers that are in step.")
	quorumRequired = describe("quorum_required", "The peers that a flush waits for.")
	flushedAlone   = describe("flushes_alone_total", "Flushes that were answered with too few peers.")

	state       = describe("mirror_state", "1 for the state that a mirror is in.", "mirror", "via", "state")
	lag         = describe("lag_seconds", "The age of the oldest write that a mirror lacks.", "mirror", "via")
	backlog     = describe("backlog_bytes", "The data that a mirror lacks.", "mirror", "via")
	sent        = describe("sent_bytes_total", "All bytes sent to a mirror.", "mirror")
	mirrorPoint = describe("mirror_point", "The newest point that a mirror has acknowledged.", "mirror", "via")
	damaged     = describe("mirror_damaged", "1 if blocks on a mirror were found changed, until verify finds none.", "mirror", "via")
	memoryOnly  = describe("mirror_memory_only", "1 for a peer that keeps no volumes, and to which the RPO does not apply.", "mirror", "via")
)

func collectGroup(l labelled, g report.Group) {
	if g.Store != nil && g.Store.Owner != "" { // the daemon that keeps it speaks for it
		return
	}
	oneOf(l, role, g.Role, store.Primary, store.Mirror, store.Fenced)
	l.flag(working, g.Problem == "")
	l.gauge(alarms, float64(len(g.Alarms())))
	if g.Store != nil {
		collectStore(l, g.Store)
	}
	if g.Problem != "" && g.Point == 0 { // it is not open, so the rest is not known
		return
	}
	l.gauge(point, float64(g.Point))
	l.moment(pointTime, g.PointTime)
	l.gauge(rpo, g.Settings.RPO.Seconds())
	l.gauge(mirrors, float64(g.DiskMirrors()))
	for _, v := range g.Volumes {
		l.with(v.Name).gauge(volumeSize, float64(v.SizeBytes))
	}
	if g.History != nil {
		collectHistory(l, *g.History, g.PointTime)
	}
	switch g.Role {
	case store.Mirror:
		l.flag(primaryConnected, g.Primary != "")
		l.gauge(held, float64(g.HeldBytes))
	case store.Primary:
		l.counter(written, g.WrittenBytes)
		l.counter(encoded, g.EncodedBytes)
		l.counter(saved, g.SavedBytes)
		l.gauge(interval, g.IntervalMillis/1000)
		l.histogram(flush, g.FlushTime)
		l.with("", "encode").histogram(stage, g.EncodeTime)
	}
	if q := g.Quorum; q != nil {
		oneOf(l, quorumState, q.State, report.Met, report.Alone, report.Blocked)
		l.gauge(quorumPresent, float64(q.Present))
		l.gauge(quorumRequired, float64(q.Required))
		l.counter(flushedAlone, q.FlushedAlone)
	}
	for way, m := range g.Routes() {
		collectMirror(l.with(way.Address, way.Via), m)
	}
	for _, m := range g.Mirrors { // a relay measures its own links
		l.with(m.Address).counter(sent, m.SentBytes)
		l.with(m.Address, "link").histogram(stage, m.LinkTime)
		l.with(m.Address, "commit").histogram(stage, m.CommitTime)
	}
}

func collectMirror(l labelled, m report.Mirror) {
	oneOf(l, state, m.State, report.Streaming, report.CatchingUp, report.Disconnected, report.Diverged, report.Failed)
	l.gauge(lag, m.LagSeconds)
	l.gauge(backlog, float64(m.PendingBytes))
	l.gauge(mirrorPoint, float64(m.Point))
	l.flag(damaged, m.Damage != "")
	l.flag(memoryOnly, m.MemoryOnly)
}
