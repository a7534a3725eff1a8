package backupd

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

// Replica is an open group in the mirror's role. One link at a time feeds it. It is
// safe for concurrent use, and ends with its store.
type Replica struct {
	store   *store.Store
	threads int
	seed    store.Seeder

	mu      monitor.Monitor
	holder  *holder
	problem error
}

// holder is whoever may append to the store: a link, or a command.
type holder struct {
	link   *Link
	cancel context.CancelCauseFunc
}

// NewReplica returns the replica of a started store.
func NewReplica(st *store.Store, threads int, seed store.Seeder) *Replica {
	return &Replica{store: st, threads: threads, seed: seed}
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
func (r *Replica) Primary() (address string, problem error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holder != nil && r.holder.link != nil {
		address = r.holder.link.From.String()
	}
	return address, r.problem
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
	if err := r.admit(link.Hello); err != nil {
		return err
	}
	welcome := wire.Welcome{State: r.store.Head(), Surrendered: r.store.Surrendered()}
	if err := wire.Send(link.conn, wire.KindWelcome, welcome); err != nil {
		return err
	}
	return newSession(ctx, r, link).run()
}

func (r *Replica) screen(hello wire.Hello) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holder == nil || r.holder.link == nil {
		return nil
	}
	present := r.holder.link.Hello
	if present.Site == hello.Site && present.Address != hello.Address {
		return fmt.Errorf("it is the same site as the mirror at %s; remove one of the two", present.Address)
	}
	if present.Site == hello.Site || hello.Term() > present.Term() {
		return nil
	}
	return Judge(hello, r.store)
}

// Judge returns the refusal that a primary's hello deserves from a site, or nil.
func Judge(hello wire.Hello, st *store.Store) error {
	return judge(hello, st.Config(), st.Head().Position, st.Surrendered())
}

// judge is the rule that no site's own writes are overwritten, and that a primary
// learns of its successor.
func judge(hello wire.Hello, config store.Config, at timeline.Position, surrendered bool) error {
	own, command := !hello.Position.Includes(at), "demote"
	if own {
		command = "demote --force"
	}
	switch {
	case hello.Term() < config.Term:
		return &wire.Refusal{Cause: wire.Superseded, Reason: "another site has been promoted", Term: config.Term, Position: at}
	case config.Role == store.Primary:
		return wire.Refuse(wire.Diverged, "it is a primary too; run demote --force on the site that is to give way")
	case config.Role == store.Fenced:
		return wire.Refuse(wire.Diverged, "it is a fenced primary; run %s there", command)
	case own && !surrendered:
		return wire.Refuse(wire.Diverged, "it has writes after point %d that this site lacks; run %s there",
			timeline.Common(hello.Position, at), command)
	}
	return nil
}

// admit remembers a primary's term before it takes any of its batches, and even if
// it must refuse them, so that an older primary is fenced either way.
func (r *Replica) admit(hello wire.Hello) error {
	refusal := Judge(hello, r.store)
	c := r.store.Config()
	if hello.Term() > c.Term || refusal == nil && (c.Settings != hello.Settings || c.Vacancy != nil) {
		err := r.store.Configure(func(c *store.Config) { c.Term, c.Settings, c.Vacancy = hello.Term(), hello.Settings, nil })
		if err != nil {
			return err
		}
	}
	return cmp.Or(refusal, r.store.Stalled())
}
