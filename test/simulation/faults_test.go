package simulation

import (
	"syscall"

	"rmirror/internal/sim"
)

func (w *world) crash() {
	if n := oneOf(w, w.nodes...); n.up() && w.IntN(8) == 0 {
		w.logf("%s stops in order", n.address)
		n.stop()
	} else {
		n.crash(w.IntN(3) > 0)
	}
}

func (w *world) setTrap() { w.setTrapOn(oneOf(w, w.nodes...)) }

// setTrapOn makes a fault wait for one operation, so that it also lands in the
// narrowest gaps, such as that between a rename and its sync. On a node that is
// down, it lands in the recovery.
func (w *world) setTrapOn(n *node) {
	trap := &sim.Trap{
		On:   oneOf(w, sim.Sync, sim.Sync, sim.Write, sim.Name, sim.Sync|sim.Name, sim.Read|sim.Write|sim.Sync|sim.Name),
		Path: oneOf(w, "", "", "", "journal", "volumes", "state", "backlog", "snapshots"),
		Skip: w.IntN(oneOf(w, 1, 4, 30)),
	}
	kind := w.IntN(8)
	failure := oneOf(w, syscall.EIO, syscall.EIO, syscall.ENOSPC)
	second := &sim.Trap{On: oneOf(w, sim.Sync, sim.Write), Skip: w.IntN(12), Spring: func() error {
		n.crash(true)
		return nil
	}}
	trap.Spring = func() error {
		switch {
		case kind < 3:
			n.crash(true)
		case kind < 5:
			n.crash(false)
		default:
			w.logf("%s: an operation fails with %v", n.address, failure)
			if failure == syscall.ENOSPC {
				n.wasFull.Store(true)
			}
			if kind == 5 {
				n.disk.SetTrap(second)
			}
			return failure
		}
		if kind == 4 { // what the killed daemon left unsynced is lost soon after the next one starts
			n.disk.SetTrap(second)
		}
		return nil
	}
	n.disk.SetTrap(trap)
}

func (w *world) restart() {
	for _, n := range w.nodes {
		if !n.up() && w.IntN(4) > 0 {
			if w.IntN(3) == 0 {
				w.setTrapOn(n)
			}
			n.start()
		}
	}
}

func (w *world) fillDisk() {
	n := oneOf(w, w.nodes...)
	w.logf("%s is full", n.address)
	n.wasFull.Store(true)
	n.disk.SetFull(true)
}

func (w *world) spoilLink() {
	if how := oneOf(w, sim.Nothing, sim.Nothing, sim.Cut, sim.Flip); how != sim.Nothing {
		w.network.SpoilAfter(w.Int64N(oneOf[int64](w, 300, 100<<10)), how)
		return
	}
	n := oneOf(w, w.nodes...)
	w.logf("%s is cut off", n.address)
	w.network.Stall(n.address, true)
}

func (w *world) healOne() {
	n := oneOf(w, w.nodes...)
	w.logf("%s has room and a link", n.address)
	n.disk.SetFull(false)
	w.network.Stall(n.address, false)
}

// repair ends a machine's own faults, and starts it if it is down.
func (w *world) repair(n *node) {
	n.disk.SetTrap(nil)
	n.disk.SetFull(false)
	if !n.up() {
		n.start()
	}
}

func (w *world) healAll() {
	w.network.SpoilAfter(0, sim.Nothing)
	for _, n := range w.nodes {
		w.repair(n)
		w.network.Stall(n.address, false)
	}
}
