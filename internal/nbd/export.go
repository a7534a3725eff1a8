// Package nbd serves volumes over the Network Block Device protocol.
package nbd

import (
	"errors"

	"rmirror/internal/block"
)

// Export is one volume as clients see it. Its methods are called concurrently,
// and only with ranges that are not empty and lie within Size.
type Export interface {
	// Size may grow while clients are connected.
	Size() int64

	// Sector is the sector size that the content may rely on, or 0 if there is
	// none. Clients are told to keep to it, and are served even if they do not.
	Sector() int

	// ReadAt fills into, and does not keep it.
	ReadAt(into []byte, offset int64) error

	// Apply makes changes in order. After an error, changes[:done] succeeded,
	// changes[done] failed and the rest were not tried. It does not keep their
	// Data. It may block to slow the writer, but not past Done. It may also stop
	// after some changes without an error, to have those answered at once.
	Apply(changes []block.Change) (done int, err error)

	// Flush makes durable every change already applied, on any connection.
	Flush() error

	// Allocated returns the sorted ranges within r that may hold data. The rest
	// of r reads as zeroes.
	Allocated(r block.Range) ([]block.Range, error)

	// Done is closed when the export goes away. Its connections are then closed.
	Done() <-chan struct{}
}

// Catalog finds exports by their names, which have the form "VG/LV".
type Catalog interface {
	Names() []string

	// Open is given a client's unchecked text, and the client is shown its
	// error. An Export is never handed back, so it must not need closing.
	Open(name string) (Export, error)
}

// ErrGone may come from any method of an Export. It ends the connection with the
// request unanswered: the kernel turns every error reply into an I/O error, but
// sends an unanswered request again.
var ErrGone = errors.New("the volume is no longer being served")
