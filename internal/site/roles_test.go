package site

import (
	"slices"
	"sync"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/settings"
	"rmirror/internal/store"
)

// every runs a step again and again, until it returns false or stop is called.
func every(pause time.Duration, step func() bool) (stop func()) {
	stopped := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for step() {
			select {
			case <-stopped:
				return
			case <-time.After(pause):
			}
		}
	})
	return sync.OnceFunc(func() { close(stopped); running.Wait() })
}

// load writes blocks of noise to a machine, until one is refused or stop is called.
func (c *cluster) load(m *machine, pause time.Duration) (stop func()) {
	v, err := m.Volume(c.t.Context(), data)
	m.must(err)
	return every(pause, func() bool {
		r := block.Range{Offset: int64(c.random.Uint64()%256) * block.Size, Length: block.Size}
		content := make([]byte, block.Size)
		_, _ = c.random.Read(content)
		_, err := v.Apply([]block.Change{{Range: r, Data: content}})
		if err == nil {
			copy(c.image[r.Offset:], content)
		}
		return err == nil
	})
}

func TestASwitchoverUnderLoadRaisesNoAlarmAtAnyMoment(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, both, func(c *cluster, from, to, far *machine) {
		machines := []*machine{from, to, far}
		defer every(5*time.Millisecond, func() bool {
			for _, m := range machines {
				if alarms := m.group().Alarms(); len(alarms) > 0 {
					t.Errorf("%s says %q", m.address, alarms)
					return false
				}
			}
			return true
		})()
		for range 2 {
			stop := c.load(from, 5*time.Millisecond)
			time.Sleep(1500 * time.Millisecond)
			err := from.Switchover(c.t.Context(), "db", to.address)
			stop()
			from.must(err)
			c.requireAllOn(to)
			from, to = to, from
		}
		time.Sleep(2 * time.Second)
	})
}

func TestAPrimaryDoesNotStepDownForAMirrorThatHasJustDied(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, onlyNear, func(c *cluster, primary, near, _ *machine) {
		losePower(near)
		requireError(c.t, primary.Switchover(c.t.Context(), "db", near.address), "nothing has changed", near.address)
		c.flush(1)
	})
}

func TestAPrimaryDoesNotStepDownWhileAMirrorDiffers(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, both, func(c *cluster, primary, near, _ *machine) {
		c.flush(100)
		primary.must(primary.wait())
		near.rot(30)
		primary.verify(false)
		primary.restart()
		for _, heir := range both {
			requireError(c.t, primary.Switchover(c.t.Context(), "db", heir), near.address, "verify --repair")
		}
		_, err := primary.Demote(c.t.Context(), "db", false)
		requireError(c.t, err, "verify --repair")
		if role := primary.group().Role; role != store.Primary {
			c.t.Fatalf("the primary is now %s", role)
		}
		primary.verify(true)
		primary.restart()
		primary.must(primary.Switchover(c.t.Context(), "db", near.address))
		c.requireAllOn(near)
	})
}

func TestAPromotionNamesAPeerThatIsAhead(t *testing.T) {
	withTwoMirrors(t, settings.Changes{}, both, func(c *cluster, primary, near, far *machine) {
		far.Close()
		c.flush(20)
		time.Sleep(time.Second)
		losePower(primary)
		want := []Ahead{{near.address, near.group().Point}}
		far.start()
		if promoted, err := far.promote(); err != nil || !slices.Equal(promoted.Ahead, want) {
			c.t.Fatalf("%+v, %v", promoted, err)
		}
	})
}
