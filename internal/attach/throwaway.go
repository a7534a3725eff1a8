package attach

import (
	"errors"

	"rmirror/internal/nbd"
)

// Throwaway is an export that does not last, and whose name a volume may take afterwards.
type Throwaway struct{ nbd.Export }

func isThrowaway(export nbd.Export) bool {
	_, is := export.(Throwaway)
	return is
}

var errNameReused = errors.New("the name no longer means what was attached; detach it, and attach it again")

// open never puts a volume under a filesystem that was mounted from a snapshot, or the reverse.
func (e entry) open(catalog nbd.Catalog) (nbd.Export, error) {
	export, err := catalog.Open(e.String())
	if err == nil && isThrowaway(export) != e.Throwaway {
		return nil, FencedError{Cause: errNameReused}
	}
	return export, err
}
