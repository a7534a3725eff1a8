package backupd

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"rmirror/batch"
	"rmirror/internal/address"
	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// Replica is an open group in the mirror's role. One link at a time feeds it. It is
// safe for concurrent use, and ends with its store.
type Replica struct {
	Options
	store *store.Store

	mu      monitor.Monitor
	holder  *holder
	problem error
	// toldShape is the relay's shape as a link last reported it. treeStirred has a token
	// when there may be more to report.
	toldShape   uint64
	treeStirred chan struct{}
}

// Options is what a replica needs beside its store.
type Options struct {
	Threads int
	Seed    store.Seeder
	Stages  *Stages
	// Relay is nil unless the site has mirrors of its own.
	Relay Relay
}

// Relay forwards the batches that a replica commits.
type Relay interface {
	// Offer gives it the encoding of a batch that is about to be appended.
	Offer(head *batch.Head, encoded []byte)
	// Follow says that the store's configuration has changed.
	Follow()
	// Tree describes its mirrors. Shape changes when an earlier description has become untrue.
	Tree() []report.Mirror
	Shape() uint64
}

// holder is whoever may append to the store: a link, or a command.
type holder struct {
	link   *Link
	cancel context.CancelCauseFunc
}

// NewReplica returns the replica of a started store.
func NewReplica(st *store.Store, o Options) *Replica {
	return &Replica{Options: o, store: st, treeStirred: make(chan struct{}, 1)}
}

var errDisplaced = errors.New("another link or a command has taken over the group")

// hold ends the present link, and keeps others out until release. A primary that
// connects again has given up its old link, whether or not this site has noticed.
func (r *Replica) hold(link *Link) (ctx context.Context, release func(), err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	err = r.mu.Await(r.store.Context(), func() bool {
		if r.holder != nil && r.holder.link != nil {
			r.holder.cancel(errDisplaced)
		}
		return r.holder == nil
	})
	if err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithCancelCause(r.store.Context())
	r.holder = &holder{link, cancel}
	r.mu.Notify()
	return ctx, func() {
		cancel(nil)
		r.mu.Update(func() { r.holder = nil })
	}, nil
}

// Alone runs a command while no batch arrives, and all that have are durable.
func (r *Replica) Alone(command func() error) error {
	_, release, err := r.hold(nil)
	if err != nil {
		return err
	}
	defer release()
	if err := r.store.Commit(); err != nil {
		return err
	}
	return command()
}

// Close waits for the link to end, once the store has.
func (r *Replica) Close() {
	_ = r.mu.When(context.Background(), func() bool { return r.holder == nil })
}

// Primary returns where the present link comes from, or "", and why the last batch
// could not be committed, if it could not.
func (r *Replica) Primary() (from string, problem error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holder != nil && r.holder.link != nil {
		from = r.holder.link.From.String()
	}
	return from, r.problem
}

// Receive commits what a primary sends, until the link ends.
func (r *Replica) Receive(link Link) error {
	// A primary that must be refused does not get to end the link of one that need not be.
	if err := r.screen(link.Hello); err != nil {
		return err
	}
	ctx, release, err := r.hold(&link)
	if err != nil {
		return err
	}
	defer release()
	if err := r.store.Commit(); err != nil {
		return err
	}
	if err := r.admit(link); err != nil {
		return err
	}
	if link.Hello.Ack() != settings.AckLocal {
		at := r.store.Head().Position
		if !link.Hello.Position.Includes(at) {
			at = timeline.Position{} // the site is about to give that branch up
		}
		if err := r.Stages.begin(&link, at); err != nil {
			return err
		}
		defer r.Stages.end(&link)
	} else if !link.Hello.Relayed() {
		r.Stages.Forget(link.Hello.Group.Name)
	}
	tree := newTreeReporter(r, link.conn)
	if err := link.Welcome(wire.Welcome{State: r.store.Head(), Surrendered: r.store.Surrendered(), Tree: tree.told}); err != nil {
		return err
	}
	tree.noteTold()
	return newSession(ctx, r, &link, tree).run()
}

// AwaitTreeTold waits, for a limited time, until whoever feeds this relay has been told
// its present mirrors.
func (r *Replica) AwaitTreeTold(limit time.Duration) {
	shape := r.Relay.Shape()
	r.stirTree()
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.mu.AwaitFor(r.store.Context(), limit, func() bool { return r.toldShape >= shape }) // a new link tells it first
}

func (r *Replica) stirTree() {
	select {
	case r.treeStirred <- struct{}{}:
	default:
	}
}

func (r *Replica) screen(hello wire.Hello) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holder == nil || r.holder.link == nil {
		return nil
	}
	return screen(hello, r.holder.link.Hello, r.store)
}

// admit remembers a primary's term before it takes any of its batches, and even if
// it must refuse them, so that an older primary is fenced either way.
func (r *Replica) admit(link Link) error {
	hello, upstream := link.Hello, ""
	if hello.Relayed() {
		upstream, _ = address.SeenFrom(hello.Listen, link.From) // without it, a promotion here cannot ask the relay
	}
	refusal, c := Judge(hello, r.store), r.store.Config()
	known := hello.KeptIn(c) && c.Address == hello.Address && c.Upstream == upstream && c.Vacancy == nil
	if hello.Term() > c.Term || refusal == nil && !known {
		err := r.configure(func(c *store.Config) {
			if hello.Term() > c.Term && !hello.Relayed() {
				// A new primary that was behind this relay feeds what it knew of itself.
				c.Mirrors = slices.DeleteFunc(c.Mirrors, func(m string) bool { return m == hello.Formerly || slices.Contains(hello.Peers, m) })
			}
			if c.Term, c.Vacancy = hello.Term(), nil; refusal == nil {
				hello.Keep(c)
				c.Address, c.Upstream = hello.Address, upstream
			}
		})
		if err != nil {
			return err
		}
	}
	if refusal == nil && !hello.Position.Includes(r.store.Head().Position) {
		refusal = r.store.KeepDiverged()
	}
	return cmp.Or(refusal, r.store.Stalled())
}

func (r *Replica) configure(change func(*store.Config)) error {
	err := r.store.Configure(change)
	if err == nil && r.Relay != nil {
		r.Relay.Follow()
	}
	return err
}
