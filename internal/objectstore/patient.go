package objectstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/meter"
	"rmirror/internal/monitor"
	"rmirror/internal/random"
)

// slowestRate, in bytes a second, adds to the time that a large request is given. Four
// uploads may share a link.
const slowestRate = 32 << 10

// Patient is a Store that repeats what may succeed later, with growing pauses, and
// counts its requests.
type Patient struct {
	Store
	patience time.Duration

	mu      monitor.Monitor
	traffic meter.Traffic
	// troubled counts the requests that have been failing for a while, the last with trouble.
	troubled int
	trouble  error
}

// NewPatient returns a store that gives a request up once it has failed for so long.
func NewPatient(s Store, patience time.Duration) *Patient {
	return &Patient{Store: s, patience: patience}
}

// Traffic returns the counters.
func (p *Patient) Traffic() meter.Traffic {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.traffic
}

// Trouble returns why a request is being repeated, unless that has only just begun.
func (p *Patient) Trouble() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.troubled == 0 {
		return nil
	}
	return p.trouble
}

func (p *Patient) repeat(ctx context.Context, bytes int64, counter *int64, request func(context.Context) error) error {
	limit := p.patience/3 + time.Duration(bytes)*time.Second/slowestRate
	start, noted := time.Now(), false
	for pause := p.patience / 1000; ; pause = min(2*pause, p.patience/12) {
		p.mu.Update(func() { *counter++ })
		attempt, cancel := context.WithTimeout(ctx, limit)
		err := request(attempt)
		expired := attempt.Err() != nil
		cancel()
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case expired:
			err = fmt.Errorf("%w: %s has not answered for %v", ErrUnavailable, p.URL(""), limit.Round(time.Second))
		case !errors.Is(err, ErrUnavailable):
			return err
		}
		if time.Since(start) >= p.patience {
			return err
		}
		if time.Since(start) >= p.patience/20 {
			if p.mu.Update(func() { p.trouble = err }); !noted {
				noted = true
				p.mu.Update(func() { p.troubled++ })
				defer p.mu.Update(func() { p.troubled-- })
			}
		}
		jitter := time.Duration(random.Uint64() % uint64(pause/2+1))
		if err := monitor.Sleep(ctx, pause-jitter); err != nil {
			return err
		}
	}
}

// Put implements Store. A conditional write whose reply was lost fails with ErrChanged
// when it is repeated; Swap finds that out.
func (p *Patient) Put(ctx context.Context, u Upload) (tag Tag, err error) {
	err = p.repeat(ctx, int64(len(u.Data)), &p.traffic.Puts, func(ctx context.Context) (err error) {
		if tag, err = p.Store.Put(ctx, u); err == nil {
			p.mu.Update(func() { p.traffic.UploadedBytes += int64(len(u.Data)) })
		}
		return err
	})
	return tag, err
}

// Get implements Store.
func (p *Patient) Get(ctx context.Context, name string, r block.Range) (data []byte, tag Tag, err error) {
	err = p.repeat(ctx, r.Length, &p.traffic.Gets, func(ctx context.Context) (err error) {
		if data, tag, err = p.Store.Get(ctx, name, r); err == nil {
			p.mu.Update(func() { p.traffic.DownloadedBytes += int64(len(data)) })
		}
		return err
	})
	return data, tag, err
}

// List implements Store.
func (p *Patient) List(ctx context.Context, prefix, after string) (names []string, more bool, err error) {
	err = p.repeat(ctx, 0, &p.traffic.Lists, func(ctx context.Context) (err error) {
		names, more, err = p.Store.List(ctx, prefix, after)
		return err
	})
	return names, more, err
}

// Delete implements Store.
func (p *Patient) Delete(ctx context.Context, name string) error {
	return p.repeat(ctx, 0, &p.traffic.Deletes, func(ctx context.Context) error { return p.Store.Delete(ctx, name) })
}
