package attach

import "time"

// The request timeout is how long the kernel waits before it repeats a request,
// and so how long I/O may pause when a daemon is replaced. It should be short. But
// a volume that is slow for long would then spend its time on repeats. So it
// doubles when it expires, and goes back once it has not expired for calmPeriod.
//
// That helps only later requests. One that is repeated keeps its first timeout,
// and is repeated until the volume answers it within that time.
const (
	baseRequestTimeout = 10 * time.Second
	maxRequestTimeout  = 320 * time.Second
	calmPeriod         = 15 * time.Minute
)

func (l *link) presentTimeout() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.timeout
}

// lengthenTimeout is given the timeout that a socket started with, which the
// kernel has now hung up. One slow spell ends all sockets, and so counts once.
// The kernel learns the result with the next socket.
func (l *link) lengthenTimeout(expired time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed() {
		return
	}
	if expired == l.timeout && expired < maxRequestTimeout {
		l.log.Warn("the kernel gave up waiting for the volume, and repeats its requests", "timeout", expired)
		l.timeout = min(2*expired, maxRequestTimeout)
	}
	if l.calm == nil {
		l.calm = time.AfterFunc(calmPeriod, l.resetTimeout)
	}
	l.calm.Reset(calmPeriod)
}

func (l *link) resetTimeout() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed() && l.device.SetRequestTimeout(l.baseTimeout) == nil {
		l.timeout = l.baseTimeout
	}
}
