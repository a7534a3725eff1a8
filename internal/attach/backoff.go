package attach

import (
	"context"
	"errors"
	"time"
)

const (
	firstPause   = 10 * time.Millisecond
	longestPause = time.Second
)

// backoff paces the attempts at one thing. The zero value is ready.
type backoff struct {
	pause     time.Duration
	lastError string
}

// wait pauses, and reports whether the context still lasts.
func (b *backoff) wait(ctx context.Context) bool {
	b.pause = min(max(2*b.pause, firstPause), longestPause)
	select {
	case <-time.After(b.pause):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// isNews reports whether a failure is worth a line in the log.
func (b *backoff) isNews(err error) bool {
	if errors.Is(err, context.Canceled) || err.Error() == b.lastError {
		return false
	}
	b.lastError = err.Error()
	return true
}
