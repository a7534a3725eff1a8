package metrics

import (
	"time"

	"rmirror/internal/report"
)

var (
	historyReach   = describe("history_reach_seconds", "The time from the oldest point that can be restored to the newest.")
	historyWanted  = describe("history_limit_seconds", "How far back the history is meant to reach.")
	historySize    = describe("history_size_bytes", "The disk that the history takes.")
	historyLimit   = describe("history_limit_bytes", "The disk that the history may take.")
	historyMarks   = describe("history_marks", "The marks in the history.")
	historyGaps    = describe("history_gaps", "The spans in the history whose points never arrived.")
	historyDamaged = describe("history_damaged", "1 if a part of the history is known not to restore.")
)

func collectHistory(l labelled, h report.Window, newest time.Time) {
	l.gauge(historyReach, max(newest.Sub(h.Oldest.Time).Seconds(), 0))
	l.gauge(historyWanted, h.LimitSeconds)
	l.gauge(historySize, float64(h.Bytes))
	l.gauge(historyLimit, float64(h.LimitBytes))
	l.gauge(historyMarks, float64(h.Marks))
	l.gauge(historyGaps, float64(h.Gaps))
	l.flag(historyDamaged, h.Damage != "")
}
