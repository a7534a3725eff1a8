package simulation

import (
	"slices"
	"syscall"
	"time"

	"rmirror/internal/report"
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
		On:   oneOf(w, sim.Sync, sim.Sync, sim.SyncDir, sim.Write, sim.Name, sim.Read|sim.Write|sim.Sync|sim.SyncDir|sim.Name),
		Path: oneOf(w, "", "", "", "journal", "volumes", "state", "backlog", "snapshots"),
		Skip: w.IntN(oneOf(w, 1, 4, 30)),
	}
	kind := w.IntN(8)
	failure := syscall.EIO
	if w.fills && w.IntN(3) == 0 {
		failure = syscall.ENOSPC
	}
	second := w.powerCut(n)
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

func (w *world) powerCut(n *node) *sim.Trap {
	return &sim.Trap{On: oneOf(w, sim.Sync, sim.Sync, sim.Write), Skip: w.IntN(oneOf(w, 2, 12)), Spring: func() error {
		n.crash(true)
		return nil
	}}
}

// doubleFault kills a daemon just before it syncs something, and cuts the power soon
// after the next one has started to rely on that.
func (w *world) doubleFault() {
	w.doubleFaultOn(oneOf(w, w.nodes...), oneOf(w, sim.SyncDir, sim.Sync), "")
}

func (w *world) doubleFaultOn(n *node, on sim.Operation, path string) {
	losePower := w.IntN(3) == 0
	n.disk.SetTrap(&sim.Trap{On: on, Path: path, Skip: w.IntN(oneOf(w, 1, 12)), Spring: func() error {
		n.crash(losePower)
		return nil
	}})
	for round := range 2 {
		for i := 0; i < 15 && n.up(); i++ {
			w.write()
			time.Sleep(23 * time.Millisecond) // not the interval, or the scheduler would choose between a write and a seal
		}
		if round == 0 && !n.up() {
			cut := w.powerCut(n)
			if path != "" && w.IntN(2) == 0 { // before anything else syncs that folder
				cut.On, cut.Path, cut.Skip = sim.Write|sim.Sync, path, 0
			}
			n.disk.SetTrap(cut)
			n.start()
		}
	}
}

// killInSwap kills the primary between the swap of a state file and the sync of its folder,
// in a save that frees files. The next daemon loses power before it has synced that folder.
func (w *world) killInSwap() {
	if w.throttled {
		return
	}
	w.converge()
	n, folder, freeFiles := w.primary, groupDir, w.removeVolume
	if w.IntN(2) == 0 {
		mirror := oneOf(w, w.mirrors()...)
		mirror.crash(false)
		mirror.reap()
		w.write()
		folder, freeFiles = groupDir+"/backlog", mirror.start
	}
	time.Sleep(2 * n.limits.Store.CheckpointEvery)
	atSyncOfFolder := func(losePower bool) *sim.Trap {
		return &sim.Trap{On: sim.SyncDir, Path: folder, Spring: func() error {
			n.crash(losePower)
			return nil
		}}
	}
	n.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: folder + "/state", Spring: func() error {
		n.disk.SetTrap(atSyncOfFolder(false))
		return nil
	}})
	freeFiles()
	if time.Sleep(5 * time.Second); n.up() {
		return
	}
	if n.disk.SetTrap(nil); folder != groupDir {
		n.disk.SetTrap(atSyncOfFolder(true))
	}
	n.start()
	n.status()
	n.crash(true)
}

// outage leaves a mirror behind, and then disturbs its way back.
func (w *world) outage() {
	n := oneOf(w, w.mirrors()...)
	n.crash(false)
	for range oneOf(w, 3, 25) {
		w.write()
		time.Sleep(oneOf(w, time.Millisecond, 60*time.Millisecond))
	}
	inBacklog := func() { w.doubleFaultOn(w.primary, sim.SyncDir, "backlog") }
	if oneOf(w, w.flush, w.crash, inBacklog, w.failDuringSave)(); !n.up() {
		n.start()
	}
	for i := 0; i < 300 && w.primary.up() && n.up() && n.status().Primary == ""; i++ {
		time.Sleep(10 * time.Millisecond)
	}
	oneOf(w, inBacklog, func() { w.doubleFaultOn(n, sim.SyncDir, "snapshots") }, func() { w.adoptDuringCatchUp(n) },
		func() { w.cutInFirstCopy(n) }, w.write, w.write)()
	for range 4 {
		oneOf(w, w.write, w.write, w.changeVolumes, w.checkMirror)()
		time.Sleep(time.Duration(w.Int64N(int64(oneOf(w, 5*time.Millisecond, 100*time.Millisecond)))))
	}
	oneOf(w, w.flush, w.crash, w.crash, w.doubleFault, w.failover)()
}

// failDuringSave makes the primary's journal fail while a slow sync of its spool is under way.
func (w *world) failDuringSave() {
	n := w.primary
	n.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: ".spool", Spring: func() error {
		n.disk.SetTrap(&sim.Trap{On: sim.Sync, Path: "journal", Spring: func() error { return syscall.EIO }})
		time.Sleep(300 * time.Millisecond)
		return nil
	}})
	for range 6 {
		w.write()
		time.Sleep(60 * time.Millisecond)
	}
}

// cutInFirstCopy cuts a mirror's power as its held point first names a copied block.
func (w *world) cutInFirstCopy(mirror *node) {
	const syncsToCreate = 4
	mirror.disk.SetTrap(&sim.Trap{On: sim.SyncDir, Path: "snapshots/", Skip: syncsToCreate + w.IntN(2), Spring: func() error {
		mirror.crash(true)
		return nil
	}})
	for i := 0; i < 100 && mirror.up(); i++ {
		time.Sleep(7 * time.Millisecond)
	}
}

// adoptDuringCatchUp kills the primary once the mirror has a new volume, and none of its content.
func (w *world) adoptDuringCatchUp(mirror *node) {
	await := func(done func(report.Group) bool) {
		for i := 0; i < 300 && !done(mirror.status()); i++ {
			time.Sleep(2 * time.Millisecond)
		}
	}
	await(func(g report.Group) bool { return g.CatchingUp })
	if !w.settle(w.primary) || len(w.primary.own.now) > 3 {
		return
	}
	w.adoptVolume()
	await(func(g report.Group) bool { return len(g.Volumes) == len(w.primary.own.now) })
	w.primary.crash(false)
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
	if !w.fills {
		return
	}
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
	n.store.heal()
	n.disk.SetFull(false)
	if !n.up() {
		n.start()
	}
	w.answerStatus(n)
}

func (w *world) healAll() {
	w.network.SpoilAfter(0, sim.Nothing)
	for _, n := range slices.Concat(w.caches, w.nodes) {
		w.network.Stall(n.address, false)
		w.repair(n)
	}
}
