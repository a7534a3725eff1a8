package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"rmirror/internal/bucketpack"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
)

// The garbage that may stay, as a share of the data. Little slack costs much rewriting,
// as ever fuller packs are copied, so a group that is being written gets more.
const busySlack, idleSlack, collectedSlack = 0.2, 0.02, 0.01

const sweepEvery, parallelRequests, deletedAtOnce = 24 * time.Hour, 8, 256

// collector is the publisher's state for moving data to its tier, and for deleting.
type collector struct {
	// changed is when a layer was last stored, and stepBytes keeps a step in proportion to that.
	changed   time.Time
	stepBytes int64
	// tidied says to which slack the map is known to be tidy, and is 0 if to none.
	tidied float64
	// After a failure, nothing is tried until resume. After a lease, nothing is deleted until deleteAt.
	resume, deleteAt, sweepAt time.Time
	leases                    leases
	// dropped has objects that the manifest's point may still need, and doomed those that nothing does.
	dropped, doomed []bucketpack.ObjectID
}

func (p *publisher) begin() {
	p.noteUpload(0)
	p.sweepAt = time.Now().Add(p.bucket.Limits.Idle)
}

func (p *publisher) noteUpload(bytes int64) {
	p.changed, p.tidied = time.Now(), 0
	p.stepBytes = max(4*int64(p.bucket.Limits.PackBytes), 3*bytes)
}

// suspectOrphans has a sweep come once the requests of an attempt that failed have had time to land.
func (p *publisher) suspectOrphans() {
	if soon := time.Now().Add(2 * p.bucket.Limits.Patience); soon.Before(p.sweepAt) {
		p.sweepAt = soon
	}
}

// retire takes the objects that the manifest just published has dropped.
func (p *publisher) retire(ids []bucketpack.ObjectID) {
	if p.dropped = append(p.dropped, ids...); p.ledger.Manifest.Work == nil {
		p.doomed, p.dropped = append(p.doomed, p.dropped...), nil
	}
}

// slack returns how tidy the group should be now. The caller holds mu.
func (p *publisher) slack() float64 {
	switch {
	case p.collects > p.collected:
		return collectedSlack
	case time.Since(p.changed) >= p.bucket.Limits.Idle:
		return idleSlack
	}
	return busySlack
}

// wantsTidying reports whether tidy has work. It has none while the manifest has two
// versions, which lasts until the next cut. The caller holds mu.
func (p *publisher) wantsTidying() bool {
	if p.ledger.Manifest.Work != nil || time.Now().Before(p.resume) && (p.untidy != nil || p.collects == p.collected) {
		return false
	}
	now := time.Now()
	deleting := !now.Before(p.deleteAt) && (len(p.doomed) > 0 || !now.Before(p.sweepAt))
	return deleting || p.collects > p.collected || p.tidied == 0 || p.tidied > p.slack()
}

// nextTidy returns when wantsTidying may next change by itself.
func (p *publisher) nextTidy() time.Time {
	now := time.Now()
	next := now.Add(sweepEvery)
	for _, at := range []time.Time{p.resume, p.deleteAt, p.sweepAt, p.changed.Add(p.bucket.Limits.Idle)} {
		if at.After(now) && at.Before(next) {
			next = at
		}
	}
	return next
}

// tidy takes one step. It returns only a failure that publishing would meet too.
func (p *publisher) tidy() error {
	p.mu.Lock()
	wanted, slack, collects := p.wantsTidying(), p.slack(), p.collects
	collecting := collects > p.collected
	p.mu.Unlock()
	if !wanted {
		return nil
	}
	err := p.move(slack)
	finishing := collecting && p.tidied == collectedSlack
	if err != nil && !stopsPublishing(err) {
		p.freeRoom()
	} else if err == nil && (finishing || !time.Now().Before(p.deleteAt)) {
		err = p.deleteGarbage(finishing)
	}
	leased := errors.Is(err, ErrLeased)
	switch {
	case stopsPublishing(err):
		return err
	case leased:
		err, p.deleteAt = nil, time.Now().Add(p.bucket.Limits.Patience/2)
	case err != nil:
		err, p.resume = fmt.Errorf("collecting garbage: %w", err), time.Now().Add(p.bucket.Limits.Patience)
		p.suspectOrphans()
	}
	p.mu.Update(func() {
		if p.untidy, p.undeleted = err, len(p.doomed); err == nil && finishing {
			p.collected, p.leased = collects, leased
		}
	})
	return nil
}

func stopsPublishing(err error) bool {
	return errors.Is(err, objectstore.ErrChanged) || errors.Is(err, disk.ErrSync)
}

// freeRoom deletes what it can after an attempt has failed, or each would add to a store
// that may be full already. A sweep finds whatever it cannot delete.
func (p *publisher) freeRoom() {
	if p.delete(p.ctx, p.shelf.TakeAbandoned()) == nil && !time.Now().Before(p.deleteAt) {
		_ = p.deleteDoomed(deletedAtOnce)
	}
}

// move cools or compacts some packs.
func (p *publisher) move(slack float64) error {
	if p.tidied != 0 && p.tidied <= slack {
		return nil
	}
	next := p.ledger.Manifest
	policy := bucketpack.Policy{Quota: p.bucket.Quota, Slack: slack, Exact: slack != busySlack, StepBytes: p.stepBytes}
	blocks, dropped, err := p.fs.Map().Tidy(p.ctx, next.Serial+1, policy)
	if err != nil {
		return err
	}
	if blocks == nil {
		p.tidied = slack
		return nil
	}
	next.Point.Blocks = blocks.Root()
	if err := p.publish(next, blocks, nil); err != nil {
		return err
	}
	p.retire(dropped)
	return nil
}

// sweep finds the objects that a crash or a failed attempt has left behind.
func (p *publisher) sweep() error {
	// Were the manifest deleted and the group made afresh, its serials would be used again.
	if found, _, err := p.readManifest(p.ctx); err != nil {
		return err
	} else if p.ledger.judge(found) != same {
		p.tag = ""
		return objectstore.ErrChanged
	}
	needed, err := p.fs.Map().Objects(p.ctx)
	if err != nil {
		return err
	}
	doomed, err := p.unneeded(p.ctx, p.ledger.Manifest.Serial, needed)
	if err == nil {
		p.doomed, p.dropped, p.sweepAt = doomed, nil, time.Now().Add(sweepEvery)
	}
	return err
}

// unneeded lists the objects that a manifest does not need. Those of a later serial
// are not its to judge: another site may be about to publish them.
func (g *group) unneeded(ctx context.Context, serial bucketpack.Serial, needed map[bucketpack.ObjectID]bool) (ids []bucketpack.ObjectID, err error) {
	for name, err := range objectstore.All(ctx, g.store, g.shelf.Prefix()) {
		if err != nil {
			return nil, err
		}
		if id, ours := g.shelf.Parse(name); ours && id.Serial <= serial && !needed[id] {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// deleteGarbage deletes some of what nothing needs, or all of it.
func (p *publisher) deleteGarbage(all bool) error {
	if all || !time.Now().Before(p.sweepAt) {
		if err := p.sweep(); err != nil {
			return err
		}
	}
	if all {
		return p.deleteDoomed(len(p.doomed))
	}
	return p.deleteDoomed(deletedAtOnce)
}

func (p *publisher) deleteDoomed(most int) error {
	n := min(most, len(p.doomed))
	if n == 0 {
		return nil
	}
	if err := p.checkLeases(); err != nil {
		return err
	}
	err := p.delete(p.ctx, p.doomed[:n])
	p.doomed = p.doomed[n:] // a sweep finds what has failed
	return err
}

func (g *group) delete(ctx context.Context, ids []bucketpack.ObjectID) error {
	deleting, within := errgroup.WithContext(ctx)
	deleting.SetLimit(parallelRequests)
	for _, id := range ids {
		if within.Err() == nil {
			deleting.Go(func() error { return g.store.Delete(within, g.shelf.Name(id)) })
		}
	}
	return cmp.Or(deleting.Wait(), context.Cause(ctx))
}
