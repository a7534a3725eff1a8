package daemon

import (
	"context"
	"errors"
	"fmt"

	"rmirror/internal/attach"
	"rmirror/internal/block"
	"rmirror/internal/nbd"
	"rmirror/internal/site"
	"rmirror/internal/store"
	"rmirror/volume"
)

// catalog offers a site's volumes to the NBD server.
type catalog struct{ site *site.Site }

func (c catalog) Names() (names []string) {
	for _, name := range c.site.Served(context.Background()) {
		names = append(names, name.String())
	}
	return names
}

func (c catalog) Open(text string) (nbd.Export, error) {
	name, err := site.ParseName(text)
	if err != nil {
		return nil, err
	}
	// A snapshot does not outlive the daemon, and its device must not wait for it.
	switch snapshot, err := c.site.Snapshot(context.Background(), name); {
	case errors.Is(err, site.ErrNoSuchVolume):
		return nil, attach.FencedError{Cause: err}
	case err != nil:
		return nil, err
	case snapshot != nil:
		return attach.Throwaway{Export: snapshot}, nil
	}
	v, err := c.site.Volume(context.Background(), name)
	if errors.Is(err, site.ErrFenced) {
		return nil, attach.FencedError{Cause: err}
	} else if err != nil {
		return nil, err
	}
	return export{v}, nil
}

// export is a volume whose requests go unanswered when its group closes, so that a
// client which reconnects sends them again. A failure of the disk is still an error.
type export struct{ *volume.Volume }

func (e export) ReadAt(into []byte, offset int64) error { return gone(e.Volume.ReadAt(into, offset)) }

func (e export) Flush() error { return gone(e.Volume.Flush()) }

var _ attach.Paced = export{}

func (e export) Ready(changes []block.Change) (int, error) {
	ready, err := e.Volume.Ready(changes)
	return ready, gone(err)
}

func (e export) Apply(changes []block.Change) (int, error) {
	done, err := e.Volume.Apply(changes)
	return done, gone(err)
}

func (e export) Allocated(r block.Range) ([]block.Range, error) {
	ranges, err := e.Volume.Allocated(r)
	return ranges, gone(err)
}

func gone(err error) error {
	if errors.Is(err, store.ErrClosed) {
		return fmt.Errorf("%w: %w", nbd.ErrGone, err)
	}
	return err
}
