package backlog

import (
	"errors"
	"log/slog"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/monitor"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
)

// Version is the version of the backlog's state file.
const Version = 1

// Folder is the backlog's folder within its group's.
const Folder = "backlog"

const (
	stateName = "state"
	// saveEvery bounds the work of a catch-up that a crash of the primary undoes.
	saveEvery = 2 * time.Second
)

type saved struct {
	owner
	// Through is the point at which the segments end.
	Through  timeline.Point         `json:"through"`
	Segments []savedSegment         `json:"segments,omitempty"`
	Cursors  map[string]savedCursor `json:"cursors"`
}

type savedSegment struct {
	Name   string `json:"name"`
	Length int64  `json:"length"`
}

type savedCursor struct {
	Acked      timeline.Point `json:"acked"`
	Damage     string         `json:"damage,omitempty"`
	Refusal    Refusal        `json:"refusal,omitzero"`
	Tracked    *savedTracking `json:"tracked,omitempty"`
	MemoryOnly bool           `json:"memory_only,omitempty"`
	Relays     bool           `json:"relays,omitempty"`
}

type savedTracking struct {
	Unknown    bool                             `json:"unknown,omitempty"`
	Suspect    bool                             `json:"suspect,omitempty"`
	Changed    []byte                           `json:"changed,omitempty"`
	Coarse     bool                             `json:"coarse,omitempty"`
	Unsurveyed map[block.VolumeID]block.Address `json:"unsurveyed,omitempty"`
	Step       timeline.Step                    `json:"step,omitzero"`
	Cut        timeline.Point                   `json:"cut,omitempty"`
	Since      time.Time                        `json:"since,omitzero"`
}

// CheckVersion refuses the backlog that a later release left in a group's folder. It
// comes before the store is opened, as that writes to the journal.
func CheckVersion(fsys disk.FS, group string) error {
	file := disk.StateFile[struct{}]{FS: fsys, Path: filepath.Join(group, Folder, stateName), Version: Version}
	if _, err := file.Load(); errors.Is(err, disk.ErrNewer) {
		return err
	}
	return nil // Open deals with all else
}

// Open opens the backlog of a group whose store is not started yet. Whatever of
// it is lost or damaged is logged, and made up for by comparing the two sites.
func Open(site *Site, st *store.Store, log *slog.Logger) (*Backlog, error) {
	config, checkpoint := st.Config(), st.Head().Position
	b := &Backlog{
		site: site, store: st, log: log, dir: filepath.Join(st.Dir(), Folder), owner: owner{Term: config.Term},
		saving: monitor.NewTurn(), publishing: monitor.NewTurn(),
		spool: spool{site: site}, cursors: map[string]*Cursor{}, last: config.First - 1,
	}
	if config.Relay != 0 {
		b.owner = owner{Relay: config.Relay}
	}
	b.file = disk.StateFile[saved]{FS: site.FS, Path: filepath.Join(b.dir, stateName), Version: Version}
	if err := disk.MakeDir(site.FS, b.dir); err != nil {
		return nil, err
	}
	if err := b.file.Settle(); err != nil {
		return nil, err
	}
	content, err := b.file.Load()
	if err != nil && !disk.IsMissing(err) && !errors.Is(err, disk.ErrDamaged) {
		return nil, err
	}
	switch checkpointed := b.owner.feeds(checkpoint); {
	case err == nil && content.owner == b.owner && (!checkpointed || content.Through >= checkpoint.Point):
		b.restore(content, config.Mirrors)
	case config.Relay != 0: // it has only now begun, or was in a catch-up of its own
		b.last = checkpoint.Point
	case checkpointed:
		log.Warn("the backlog is lost; mirrors that are behind will be compared", "error", err)
		b.last = checkpoint.Point
	default: // replay brings the whole term
		for _, address := range config.Mirrors {
			old := content.Cursors[address] // what this site found as a relay still holds
			b.cursors[address] = &Cursor{backlog: b, acked: b.last, damage: old.Damage}
			if old.Tracked != nil && old.Tracked.Suspect {
				b.cursors[address].tracked = &tracking{unknown: true, suspect: true, since: time.Now()}
			}
		}
	}
	b.through = b.last
	b.removeStrays(content)
	if disk.IsMissing(err) {
		_ = b.Save() // takes the file's space now; a later save reports a failure
	}
	b.janitor.Go(b.saveLoop)
	return b, nil
}

func (b *Backlog) restore(content saved, mirrors []string) {
	b.last = content.Through
	if err := b.openSegments(content.Segments); err != nil {
		b.log.Warn("the spool is damaged; mirrors that are behind will be compared", "error", err)
		b.spool.trim(math.MaxInt64)
	}
	for _, address := range mirrors {
		cursor, found := content.Cursors[address]
		if !found {
			continue
		}
		c := &Cursor{backlog: b, acked: cursor.Acked, damage: cursor.Damage, refusal: cursor.Refusal, memoryOnly: cursor.MemoryOnly, relays: cursor.Relays}
		if c.memoryOnly {
			c.leave()
		} else if t := cursor.Tracked; t != nil {
			c.tracked = &tracking{unknown: t.Unknown, suspect: t.Suspect, unsurveyed: t.Unsurveyed, step: t.Step, cut: t.Cut, since: timeline.Past(t.Since)}
			c.tracked.unknown = c.tracked.changed.UnmarshalBinary(t.Changed) != nil || t.Unknown
			c.tracked.changed.Coarse = t.Coarse
		} else if c.acked+timeline.Point(len(b.spool.entries)) < b.last {
			c.tracked = &tracking{unknown: true, since: time.Now()}
		}
		b.cursors[address] = c
	}
	b.trim()
}

func (b *Backlog) openSegments(segments []savedSegment) error {
	for _, named := range segments {
		s := &segment{name: named.Name, path: filepath.Join(b.dir, named.Name), length: named.Length}
		var err error
		if s.file, err = b.site.FS.Open(s.path, disk.ReadOnly); err != nil {
			return err
		}
		b.spool.segments = append(b.spool.segments, s)
		entries, err := s.scan(b.site)
		if err != nil {
			return err
		}
		for _, e := range entries {
			b.spool.add(e)
		}
	}
	for i, e := range b.spool.entries {
		if e.point+timeline.Point(len(b.spool.entries)-1-i) != b.last {
			return disk.Damaged(e.segment.path, "batch %d is out of place", e.point)
		}
	}
	return nil
}

func (b *Backlog) removeStrays(content saved) {
	names, _ := b.site.FS.List(b.dir)
	for _, name := range names {
		named := func(s savedSegment) bool { return s.Name == name && content.owner == b.owner }
		if filepath.Ext(name) == ".spool" && !slices.ContainsFunc(content.Segments, named) {
			_ = b.site.FS.Remove(filepath.Join(b.dir, name)) // the next start tries again
		}
	}
}

// saveLoop frees retired segments at once, and saves the progress of catch-ups now and then.
func (b *Backlog) saveLoop() {
	ctx := b.store.Context()
	retired := func() bool { return len(b.spool.retired) > 0 }
	for {
		b.mu.Lock()
		err := b.mu.Await(ctx, func() bool { return b.unsaved || retired() })
		if err == nil {
			err = b.mu.AwaitFor(ctx, saveEvery, retired)
		}
		b.mu.Unlock()
		if err != nil || b.Save() != nil && monitor.Sleep(ctx, saveEvery) != nil {
			return
		}
	}
}

// Secure makes the backlog durable up to a state, so that the journal may drop it.
func (b *Backlog) Secure(upTo store.State) error {
	if !b.owner.feeds(upTo.Position) {
		return nil
	}
	b.saving.Take()
	defer b.saving.Done()
	b.publishing.Take()
	b.spill(func(oldest entry) bool { return oldest.point <= upTo.Position.Point })
	b.mu.Update(func() { b.through = min(max(b.through, upTo.Position.Point), b.last) })
	b.publishing.Done()
	return b.saveInTurn()
}

// Save makes the cursors durable as they are.
func (b *Backlog) Save() error {
	b.saving.Take()
	defer b.saving.Done()
	return b.saveInTurn()
}

func (b *Backlog) saveInTurn() error {
	if err := b.store.Err(); err != nil {
		return err
	}
	if err := b.syncSegments(); err != nil {
		b.giveUpSpool(err)
	}
	b.mu.Lock()
	content, err := b.content()
	retired := b.spool.retired
	b.spool.retired, b.unsaved = nil, false
	b.mu.Unlock()
	if err == nil { // a cursor must not name a point that power loss could take back
		_, err = b.store.CommitReleased()
	}
	if err == nil {
		err = b.file.Save(content)
	}
	// On a full disk they go even so: their room is worth a comparison after a crash.
	for _, s := range retired {
		if s.file.Close(); err == nil || disk.IsFull(err) {
			_ = b.site.FS.Remove(s.path) // the next start tries again
		}
	}
	if err != nil && !disk.IsFull(err) {
		return b.store.Fail(err)
	}
	return err
}

// syncSegments syncs only what a save names. Later segments may never need the disk.
func (b *Backlog) syncSegments() error {
	var dirty []*segment
	b.mu.Lock()
	for _, e := range b.spool.upTo(b.through) {
		if s := e.segment; s.dirty {
			dirty, s.dirty = append(dirty, s), false
		}
	}
	b.mu.Unlock()
	for _, s := range dirty {
		if err := s.file.Sync(); err != nil {
			return err
		}
	}
	if len(dirty) == 0 {
		return nil
	}
	return b.site.FS.SyncDir(b.dir)
}

// content describes the backlog as of b.through. Sets may name later changes too.
func (b *Backlog) content() (saved, error) {
	content := saved{owner: b.owner, Through: b.through, Cursors: map[string]savedCursor{}}
	for _, e := range b.spool.upTo(b.through) {
		if last := len(content.Segments) - 1; last < 0 || content.Segments[last].Name != e.segment.name {
			content.Segments = append(content.Segments, savedSegment{Name: e.segment.name})
		}
		content.Segments[len(content.Segments)-1].Length = e.end
	}
	for address, c := range b.cursors {
		cursor := savedCursor{Acked: c.acked, Damage: c.damage, Refusal: c.refusal, MemoryOnly: c.memoryOnly, Relays: c.relays}
		if t := c.tracked; t != nil {
			lacking := t.changed.Clone()
			lacking.Merge(&t.round)
			changed, err := lacking.MarshalBinary()
			if err != nil {
				return content, err
			}
			cursor.Tracked = &savedTracking{t.unknown, t.suspect, changed, lacking.Coarse, maps.Clone(t.unsurveyed), t.step, t.cut, t.since}
		}
		content.Cursors[address] = cursor
	}
	return content, nil
}
