package metrics

import "rmirror/internal/report"

var (
	storeWorking     = describe("store_working", "0 if the object store does not advance, or is damaged.")
	storePoint       = describe("store_point", "The point that the object store alone can restore.")
	storeLag         = describe("store_lag_seconds", "The age of the oldest change that the object store lacks.")
	storeBacklog     = describe("store_backlog_bytes", "What waits in the local folder for the object store.")
	storeSize        = describe("store_size_bytes", "What the object store holds.", "kind")
	storeWorkingSet  = describe("store_working_set_bytes", "The blocks written in the present window of a day.")
	storeRequests    = describe("store_requests_total", "Requests to the object store, repeated ones included.", "method")
	storeTransferred = describe("store_transferred_bytes_total", "Data moved to and from the object store.", "direction")
)

func collectStore(l labelled, s *report.Store) {
	l.flag(storeWorking, s.Problem == "")
	l.gauge(storePoint, float64(s.Point))
	l.gauge(storeLag, s.LagSeconds)
	l.gauge(storeBacklog, float64(s.PendingBytes))
	l.gauge(storeWorkingSet, float64(s.WorkingSetBytes))
	for kind, bytes := range map[string]int64{"hot": s.HotBytes, "cold": s.ColdBytes, "index": s.IndexBytes, "garbage": s.GarbageBytes} {
		l.with(kind).gauge(storeSize, float64(bytes))
	}
	for method, count := range map[string]int64{"put": s.Puts, "get": s.Gets, "list": s.Lists, "delete": s.Deletes} {
		l.with(method).counter(storeRequests, count)
	}
	l.with("up").counter(storeTransferred, s.UploadedBytes)
	l.with("down").counter(storeTransferred, s.DownloadedBytes)
}
