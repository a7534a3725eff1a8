package sim

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/monitor"
	"rmirror/internal/objectstore"
)

// Mishap is what can befall a request to an object store.
type Mishap int

// The mishaps. With each, the client sees a failure.
const (
	// Refused has no effect.
	Refused Mishap = iota + 1
	// Stalled is never answered, and has no effect.
	Stalled
	// Unanswered takes effect, and its reply is lost.
	Unanswered
	// Late takes effect only after the client has given it up.
	Late
)

// Weather says how an object store behaves.
type Weather struct {
	// Share of the requests whose object's name has Prefix meet one of the Mishaps.
	Share   float64
	Prefix  string
	Mishaps []Mishap
}

// Objects puts time and mishaps between clients and a store that never fails. It is
// safe for concurrent use.
type Objects struct {
	objectstore.Store
	seed            uint64
	latency, latest time.Duration
	alarms          alarms

	mu      sync.Mutex
	weather Weather
	changed func(name string)
	late    sync.WaitGroup
}

// NewObjects returns a store whose requests take about latency, and land within latest if they are late.
func NewObjects(store objectstore.Store, seed uint64, latency, latest time.Duration) *Objects {
	return &Objects{Store: store, seed: seed, latency: latency, latest: latest}
}

// SetWeather changes the mishaps from now on.
func (o *Objects) SetWeather(w Weather) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.weather = w
}

// Watch has a function, which may be nil, called after each write or deletion, before the reply.
func (o *Objects) Watch(changed func(name string)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.changed = changed
}

// Drain waits for the requests that are late.
func (o *Objects) Drain() { o.late.Wait() }

// Client returns one process's access, which ends once that is killed.
func (o *Objects) Client(killed func() bool) objectstore.Store { return objectClient{o, killed} }

type objectClient struct {
	*Objects
	killed func() bool
}

func (c objectClient) request(ctx context.Context, name string, changes bool, effect func() error) error {
	r := chance(c.seed, uint64(len(name)), uint64(name[len(name)-1]))
	c.mu.Lock()
	weather, mishap := c.weather, Mishap(0)
	c.mu.Unlock()
	if strings.HasPrefix(name, weather.Prefix) && r.Float64() < weather.Share {
		mishap = weather.Mishaps[r.IntN(len(weather.Mishaps))]
	}
	apply := func() error {
		err := effect()
		c.mu.Lock()
		changed := c.changed
		c.mu.Unlock()
		if changes && err == nil && changed != nil {
			changed(name)
		}
		return err
	}
	if c.killed() {
		return ErrKilled
	}
	// Once a request is sent, neither the client's death nor its impatience calls it back.
	sleep, release := c.alarms.reserve(around(r, c.latency))
	time.Sleep(sleep)
	release()
	err := fmt.Errorf("%w: mishap %d", objectstore.ErrUnavailable, mishap)
	switch mishap {
	case 0:
		err = apply()
	case Refused:
	case Stalled:
		for monitor.Sleep(ctx, time.Second/4) == nil && !c.killed() {
			continue
		}
	case Unanswered:
		_ = apply()
	case Late:
		if delay := time.Duration(r.Int64N(int64(c.latest) >> r.IntN(8))); changes {
			c.late.Go(func() {
				time.Sleep(delay)
				_ = apply()
			})
		}
	}
	if c.killed() {
		return ErrKilled
	}
	return errors.Join(context.Cause(ctx), err)
}

func (c objectClient) Put(ctx context.Context, u objectstore.Upload) (objectstore.Tag, error) {
	tags := make(chan objectstore.Tag, 1)
	err := c.request(ctx, u.Name, true, func() error {
		tag, err := c.Store.Put(ctx, u)
		tags <- tag
		return err
	})
	if err != nil {
		return "", err
	}
	return <-tags, nil
}

func (c objectClient) Get(ctx context.Context, name string, r block.Range) (data []byte, tag objectstore.Tag, err error) {
	err = c.request(ctx, name, false, func() (err error) {
		data, tag, err = c.Store.Get(ctx, name, r)
		return err
	})
	return data, tag, err
}

func (c objectClient) List(ctx context.Context, prefix, after string) (names []string, more bool, err error) {
	err = c.request(ctx, prefix, false, func() (err error) {
		names, more, err = c.Store.List(ctx, prefix, after)
		return err
	})
	return names, more, err
}

func (c objectClient) Delete(ctx context.Context, name string) error {
	return c.request(ctx, name, true, func() error { return c.Store.Delete(ctx, name) })
}
