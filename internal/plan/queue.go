package plan

// response returns the mean time that a batch spends waiting for the link and
// crossing it, by mean value analysis of a closed network: each site thinks, sends
// a batch, and waits for it. This is the model of section 3.3 of the PRINS paper,
// with the shared link as its one queue. Propagation holds up no other batch, so
// it is no part of the service time here.
func response(sites int, think, service float64) float64 {
	var elapsed, queued float64
	for population := 1; population <= sites; population++ {
		// A batch finds the queue as it would be without its own site.
		elapsed = service * (1 + queued)
		queued = float64(population) * elapsed / (think + elapsed)
	}
	return elapsed
}

// pacedResponse is response for sites that seal a batch every interval, however
// long the last one took. It finds the think time that makes a cycle that long.
// The link must be able to keep up: sites × service < interval.
func pacedResponse(sites int, interval, service float64) float64 {
	if service == 0 {
		return 0
	}
	think := leastThat(func(think float64) bool { return think+response(sites, think, service) >= interval }, 0, interval)
	return response(sites, think, service)
}
