package bucket

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"rmirror/internal/monitor"
	"rmirror/internal/objectstore"
	"rmirror/internal/random"
)

// A lease is an object by which a reader of one manifest keeps the group's owner from
// deleting anything. The reader writes it before it reads the manifest, and the owner looks
// for it after it has published and before it deletes, so one of the two sees the other.
//
// No clocks are compared. The reader renews its lease under ever later names, and the
// owner deletes a name that it has seen for leaseRenewals times the pause between those.
const leaseRenewals = 5

func (g *group) leasePrefix() string { return leasesName + "/" + g.bucket.key.Hide(g.name) + "/" }

// Lease keeps the objects of a group's present manifest, and of later ones, until release
// is called. A store that refuses the lease, as a full one may, can still be read.
func (b *Bucket) Lease(ctx context.Context, name string) (release func(), err error) {
	g, reader := b.newGroup(name), random.Uint64()
	g.store = objectstore.NewPatient(b.Store, b.Limits.Patience/6)
	nth := func(n int) string { return fmt.Sprintf("%s%016x-%08x", g.leasePrefix(), reader, n) }
	write := func(ctx context.Context, n int) error {
		_, err := g.store.Put(ctx, objectstore.Upload{Name: nth(n), Data: []byte{'\n'}, Class: b.Classes.Hot})
		return err
	}
	if err := write(ctx, 0); ctx.Err() != nil {
		return nil, context.Cause(ctx)
	} else if err != nil {
		b.Log.Warn("the group is read without a lease, so its owner may delete what is being read", "group", name, "error", err)
	}

	held, end := context.WithCancel(b.ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		n := 0
		for monitor.Sleep(held, b.Limits.Patience) == nil {
			if write(b.ctx, n+1) == nil {
				_ = g.store.Delete(b.ctx, nth(n)) // or it runs out
				n++
			}
		}
		_ = g.store.Delete(b.ctx, nth(n))
	})
	return func() { end(); renewing.Wait() }, nil
}

// ErrLeased is why garbage is not deleted for now.
var ErrLeased = errors.New("a scrub, or a restore or snapshot from the bucket alone, is reading the group, so its garbage stays; try again when that has ended")

// leases has when an owner first saw each lease.
type leases map[string]time.Time

// checkLeases returns ErrLeased if the group has a reader.
func (p *publisher) checkLeases() error {
	live := leases{}
	for name, err := range objectstore.All(p.ctx, p.store, p.leasePrefix()) {
		first, seen := p.leases[name]
		switch {
		case err != nil:
		case !seen:
			live[name] = time.Now()
		case time.Since(first) < leaseRenewals*p.bucket.Limits.Patience:
			live[name] = first
		default:
			err = p.store.Delete(p.ctx, name)
		}
		if err != nil {
			return err
		}
		if len(live) == maxLeases {
			break
		}
	}
	if p.leases = live; len(live) > 0 {
		return ErrLeased
	}
	return nil
}

// maxLeases bounds those that an owner watches at a time.
const maxLeases = 4096
