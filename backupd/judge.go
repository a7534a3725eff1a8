package backupd

import (
	"fmt"
	"slices"

	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
)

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
	if hello.Term() < config.Term {
		return superseded(config.Term, at)
	}
	switch misplaced := Misplaced(hello.Briefing, config); {
	case misplaced != nil:
		return misplaced
	case config.Role == store.Primary:
		return wire.Refuse(wire.Diverged, "it is a primary too; run demote --force on the site that is to give way")
	case config.Role == store.Fenced:
		return wire.Refuse(wire.Diverged, "it is a fenced primary; run %s there", command)
	case own && !surrendered && !leftBehind(hello, at):
		return wire.Refuse(wire.Diverged, "it has writes after point %d that this site lacks; run %s there",
			timeline.Common(hello.Position, at), command)
	}
	return nil
}

// leftBehind reports whether a mirror is on a branch that the group has given up, by a
// promotion or by going on after a crash. It then keeps its point as diverged, and
// follows. A primary that was restored from a backup has done neither.
func leftBehind(hello wire.Hello, at timeline.Position) bool {
	common := timeline.Common(hello.Position, at)
	return hello.Term() > at.Term() || slices.Contains(hello.Cuts, common) && at.Point-common <= store.MaxUnsynced
}

func superseded(term timeline.Term, at timeline.Position) error {
	return &wire.Refusal{Cause: wire.Superseded, Reason: "another site has been promoted", Term: term, Position: at}
}

// Misplaced refuses a relay that would feed a site upstream of itself.
func Misplaced(briefing wire.Briefing, config store.Config) error {
	switch {
	case briefing.Relayed() && config.Role == store.Primary:
		return wire.Refuse(wire.Misplaced, "it is the group's primary, so relaying to it would make a loop")
	case slices.Contains(briefing.Path, config.Relay):
		return wire.Refuse(wire.Misplaced, "it feeds this site, so relaying to it would make a loop")
	}
	return nil
}

// isAlias reports whether one site has this one as a mirror under two addresses.
func isAlias(hello, present wire.Hello) bool {
	return present.Site == hello.Site && present.Address != hello.Address
}

func errAlias(present wire.Hello) error {
	return fmt.Errorf("it is the same site as the mirror at %s; remove one of the two", present.Address)
}

// screen judges a hello while another link feeds the site. The primary displaces a
// relay, and a relay displaces nothing but its own old link, so two never take turns.
func screen(hello, present wire.Hello, st *store.Store) error {
	switch {
	case isAlias(hello, present):
		return errAlias(present)
	case present.Site == hello.Site || hello.Term() > present.Term():
		return nil
	}
	err := Judge(hello, st)
	if err == nil && hello.Relayed() && !slices.Equal(hello.Path, present.Path) {
		return wire.Refuse(wire.Misplaced, "another site feeds it already; remove it from one of the two")
	}
	return err
}
