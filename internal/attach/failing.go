package attach

import (
	"context"
	"errors"

	"rmirror/internal/block"
	"rmirror/internal/kernelnbd"
	"rmirror/internal/nbd"
)

// FencedError is a catalog's error for a volume that another site has taken over, or a
// snapshot that has ended. Waiting will not bring it back, so its device fails all I/O, and
// the filesystem above can be unmounted. After any other error the I/O waits.
type FencedError struct{ Cause error }

func (e FencedError) Error() string { return e.Cause.Error() }

func isFenced(err error) bool { return errors.As(err, new(FencedError)) }

// failing stands in for a fenced volume, for as long as that is fenced.
type failing struct {
	open func() (nbd.Export, error)
	size int64
}

func (s source) failing(device kernelnbd.Device) (nbd.Export, error) {
	size, err := device.Size()
	return failing{s.open, size}, err
}

func (f failing) err() error {
	if _, err := f.open(); isFenced(err) {
		return err
	}
	return nbd.ErrGone
}

func (f failing) Size() int64                                  { return f.size }
func (f failing) Sector() int                                  { return 0 }
func (f failing) Done() <-chan struct{}                        { return nil }
func (f failing) ReadAt([]byte, int64) error                   { return f.err() }
func (f failing) Apply([]block.Change) (int, error)            { return 0, f.err() }
func (f failing) Flush() error                                 { return f.err() }
func (f failing) Allocated(block.Range) ([]block.Range, error) { return nil, f.err() }

// failRequests takes back the device of a fenced volume, if it has one. It makes none.
func (a *attachment) failRequests(ctx context.Context) error {
	if l := a.link.Load(); l != nil && !l.closed() {
		return nil
	}
	devices, err := kernelnbd.Find(a.label)
	for _, device := range devices {
		export, err := a.failing(device)
		if err != nil {
			return err
		}
		if l, err := a.takeBack(device, export); err == nil {
			a.setLink(ctx, l)
			return nil
		} else if !errors.Is(err, kernelnbd.ErrDisconnected) {
			return err
		}
	}
	return err
}
