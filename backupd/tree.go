package backupd

import (
	"context"
	"reflect"
	"time"

	"rmirror/internal/monitor"
	"rmirror/internal/report"
	"rmirror/internal/wire"
	"rmirror/transport"
)

// A relay reports its mirrors at these intervals, while batches flow and while none do.
const busyReport, idleReport = 50 * time.Millisecond, time.Second

// treeReporter tells whoever feeds a relay how the relay's own mirrors are doing.
type treeReporter struct {
	replica *Replica
	relay   Relay // nil on a site that does not relay
	conn    *transport.Conn

	sending monitor.Turn
	shape   uint64
	told    wire.Tree
}

// newTreeReporter returns a reporter, whose told belongs in the welcome.
func newTreeReporter(r *Replica, conn *transport.Conn) *treeReporter {
	t := &treeReporter{replica: r, relay: r.Relay, conn: conn, sending: monitor.NewTurn()}
	if t.relay != nil {
		t.shape, t.told.Mirrors = t.relay.Shape(), t.relay.Tree()
	}
	return t
}

func (t *treeReporter) noteTold() { t.replica.mu.Update(func() { t.replica.toldShape = t.shape }) }

func (t *treeReporter) run(ctx context.Context) error {
	for {
		if err := monitor.Sleep(ctx, busyReport); err != nil {
			return err
		}
		lagging, err := t.send()
		if err != nil {
			return err
		}
		if !lagging {
			select {
			case <-t.replica.treeStirred:
			case <-time.After(idleReport):
			case <-ctx.Done():
			}
		}
	}
}

// sendIfReshaped runs before each ack, so that whoever waits for the whole tree never
// goes by mirrors or points that are gone.
func (t *treeReporter) sendIfReshaped() (err error) {
	if t.relay == nil {
		return nil
	}
	t.replica.stirTree()
	t.sending.Take()
	reshaped := t.shape != t.relay.Shape()
	t.sending.Done()
	if reshaped {
		_, err = t.send()
	}
	return err
}

// send sends the tree if it has changed, and reports whether a mirror is about to move on.
func (t *treeReporter) send() (lagging bool, err error) {
	t.sending.Take()
	defer t.sending.Done()
	defer t.noteTold()
	t.shape = t.relay.Shape()
	tree := wire.Tree{Mirrors: t.relay.Tree()}
	for m := range report.Walk(tree.Mirrors) {
		lagging = lagging || m.LagSeconds > 0 && m.LagSeconds < idleReport.Seconds()
	}
	if reflect.DeepEqual(tree, t.told) {
		return lagging, nil
	}
	t.told = tree
	return lagging, wire.Send(t.conn, wire.KindTree, tree)
}
