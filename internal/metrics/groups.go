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

	historyReach   = describe("history_reach_seconds", "The time from the oldest point that can be restored to the newest.")
	historyWanted  = describe("history_limit_seconds", "How far back the history is meant to reach.")
	historySize    = describe("history_size_bytes", "The disk that the history takes.")
	historyLimit   = describe("history_limit_bytes", "The disk that the history may take.")
	historyMarks   = describe("history_marks", "The marks in the history.")
	historyGaps    = describe("history_gaps", "The spans in the history whose points never arrived.")
	historyDamaged = describe("history_damaged", "1 if a part of the history is known not to restore.")

	mirrors  = describe("mirrors", "The mirrors that this site feeds.")
	written  = describe("written_bytes_total", "Data that applications have written.")
	encoded  = describe("encoded_bytes_total", "The size of the streamed batches, once encoded.")
	saved    = describe("saved_bytes_total", "What coalescing, deltas and compression took off the streamed batches.")
	interval = describe("interval_seconds", "The time for which a batch stays open.")
	flush    = describe("flush_seconds", "How long applications' flushes took.")
	stage    = describe("stage_seconds", "How long a batch took to encode, to cross a link, and to be committed.", "mirror", "stage")

	state       = describe("mirror_state", "1 for the state that a mirror is in.", "mirror", "state")
	lag         = describe("lag_seconds", "The age of the oldest write that a mirror lacks.", "mirror")
	backlog     = describe("backlog_bytes", "The data that a mirror lacks.", "mirror")
	sent        = describe("sent_bytes_total", "All bytes sent to a mirror.", "mirror")
	mirrorPoint = describe("mirror_point", "The newest point that a mirror has acknowledged.", "mirror")
	damaged     = describe("mirror_damaged", "1 if blocks on a mirror were found changed, until verify finds none.", "mirror")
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
	l.gauge(mirrors, float64(len(g.Mirrors)))
	for _, v := range g.Volumes {
		l.with(v.Name).gauge(volumeSize, float64(v.SizeBytes))
	}
	if h := g.History; h != nil {
		l.gauge(historyReach, max(g.PointTime.Sub(h.Oldest.Time).Seconds(), 0))
		l.gauge(historyWanted, h.LimitSeconds)
		l.gauge(historySize, float64(h.Bytes))
		l.gauge(historyLimit, float64(h.LimitBytes))
		l.gauge(historyMarks, float64(h.Marks))
		l.gauge(historyGaps, float64(h.Gaps))
		l.flag(historyDamaged, h.Damage != "")
	}
	switch g.Role {
	case store.Mirror:
		l.flag(primaryConnected, g.Primary != "")
	case store.Primary:
		l.counter(written, g.WrittenBytes)
		l.counter(encoded, g.EncodedBytes)
		l.counter(saved, g.SavedBytes)
		l.gauge(interval, g.IntervalMillis/1000)
		l.histogram(flush, g.FlushTime)
		l.with("", "encode").histogram(stage, g.EncodeTime)
	}
	for _, m := range g.Mirrors {
		collectMirror(l.with(m.Address), m)
	}
}

func collectMirror(l labelled, m report.Mirror) {
	oneOf(l, state, m.State, report.Streaming, report.CatchingUp, report.Disconnected, report.Diverged, report.Failed)
	l.gauge(lag, m.LagSeconds)
	l.gauge(backlog, float64(m.PendingBytes))
	l.counter(sent, m.SentBytes)
	l.gauge(mirrorPoint, float64(m.Point))
	l.flag(damaged, m.Damage != "")
	l.with("link").histogram(stage, m.LinkTime)
	l.with("commit").histogram(stage, m.CommitTime)
}
