package volume

import (
	"context"
	"time"

	"rmirror/internal/block"
)

// Volume is one volume, as an application sees it. It is safe for concurrent use.
type Volume struct {
	group *Group
	id    block.VolumeID
	ctx   context.Context
	end   context.CancelFunc
}

// Volume returns a volume of the group's layout.
func (g *Group) Volume(id block.VolumeID) *Volume {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.volumes[id] == nil {
		v := &Volume{group: g, id: id}
		v.ctx, v.end = context.WithCancel(g.store.Context())
		g.volumes[id] = v
	}
	return g.volumes[id]
}

// Done is closed once the volume is removed, or its group has ended.
func (v *Volume) Done() <-chan struct{} { return v.ctx.Done() }

// Size returns the volume's present size.
func (v *Volume) Size() int64 {
	volume, _ := v.group.store.Head().Layout.ByID(v.id)
	return volume.Size
}

// Sector returns the logical sector size of the device that the volume was adopted
// from, on whichever site that was. It is 0 for any other volume.
func (v *Volume) Sector() int {
	volume, _ := v.group.store.Head().Layout.ByID(v.id)
	return volume.Sector
}

// ReadAt reads bytes that lie within the volume.
func (v *Volume) ReadAt(into []byte, offset int64) error {
	return v.group.store.ReadAt(v.id, into, offset)
}

// Ready waits until the group's limits allow the first of the changes, and returns how
// many they allow. Another writer may get there first.
func (v *Volume) Ready(changes []block.Change) (int, error) {
	allowed, err := v.group.gate.admit(v.ctx, changes, false)
	return len(allowed), err
}

// Apply makes changes in order, up to the first that fails.
func (v *Volume) Apply(changes []block.Change) (done int, err error) {
	g := v.group
	for done < len(changes) && err == nil {
		admitted, n := changes[done:], 0
		if admitted, err = g.gate.admit(v.ctx, admitted, true); err == nil {
			n, err = g.store.Write(v.id, admitted)
		}
		g.written.Add(dataBytes(admitted[:n]))
		done += n
	}
	return done, err
}

func dataBytes(changes []block.Change) (total int64) {
	for _, change := range changes {
		total += int64(len(change.Data))
	}
	return total
}

// Flush makes every change that has returned, to any volume of the group, survive power
// loss, and whatever else --ack names.
func (v *Volume) Flush() error {
	defer v.group.flushes.Since(time.Now())
	return v.group.quorum.flush(v.ctx)
}

// Allocated returns the parts of a range that may hold data.
func (v *Volume) Allocated(r block.Range) ([]block.Range, error) {
	allocated, err := v.group.store.Newest().Allocated(block.Span(v.id, r.Offset, r.Length))
	if err != nil {
		return nil, err
	}
	return allocated.Ranges(r), nil
}
