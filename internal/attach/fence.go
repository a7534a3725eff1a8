package attach

import (
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/nbd"
)

// fence is an export as one of a device's sockets sees it.
//
// When a write takes too long, the kernel hangs its socket up and sends the write
// again on another. The first copy may still be in the old socket, or in Apply.
// Were it to land after the second was answered, it could undo a newer write. So a
// device's sockets take turns to apply, and one that is hung up loses its turn:
// the first copy lands before the second, or never.
type fence struct {
	nbd.Export
	turn   *sync.Mutex // shared by all of the device's sockets, past and present
	hungUp func() bool
}

func (f fence) Apply(changes []block.Change) (done int, err error) {
	f.turn.Lock()
	defer f.turn.Unlock()
	if f.hungUp() {
		return 0, nbd.ErrGone
	}
	return f.Export.Apply(changes)
}
