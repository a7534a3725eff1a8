package attach

import (
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/nbd"
)

// Paced is an export that may hold writers to a rate.
type Paced interface {
	// Ready waits until the first of the changes can be made at once, and returns
	// how many can. It counts none of them against the rate.
	Ready(changes []block.Change) (int, error)
}

// fence is an export as one of a device's sockets sees it.
//
// When a write takes too long, the kernel hangs its socket up and sends the write
// again on another. The first copy may still be in the old socket, or in Apply.
// Were it to land after the second was answered, it could undo a newer write. So a
// device's sockets take turns to apply, and one that is hung up loses its turn:
// the first copy lands before the second, or never.
//
// At a low rate, every copy could wait out its timeout, land unanswered, and use up
// the allowance of the next. So a socket waits before it looks whether it is hung
// up, and applies only what can be answered at once.
type fence struct {
	nbd.Export
	turn   *sync.Mutex // shared by all of the device's sockets, past and present
	hungUp func() bool
}

func (f fence) Apply(changes []block.Change) (done int, err error) {
	f.turn.Lock()
	defer f.turn.Unlock()
	ready := len(changes)
	if paced, is := f.Export.(Paced); is {
		if ready, err = paced.Ready(changes); err != nil {
			return 0, err
		}
	}
	if f.hungUp() {
		return 0, nbd.ErrGone
	}
	return f.Export.Apply(changes[:ready])
}
