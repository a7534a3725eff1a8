package bucketpack

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"rmirror/internal/block"
	"rmirror/internal/bucketkey"
	"rmirror/internal/codec"
	"rmirror/internal/disk"
)

// Scrub reads all of a map's objects from the store, and checks them and that they fit
// together. It passes each object's size and damage to a function that several
// goroutines may call, and skips those that are done. An error means that it could not finish.
func (m *Map) Scrub(ctx context.Context, done map[ObjectID]bool, found func(id ObjectID, bytes int64, damage error)) error {
	const parallel = 3
	checking, within := errgroup.WithContext(ctx)
	checking.SetLimit(parallel)
	check := func(id ObjectID, bytes int64, read func() error) {
		if done[id] {
			return
		}
		checking.Go(func() error {
			err := read()
			if err != nil && !errors.Is(err, disk.ErrDamaged) {
				return err
			}
			if found(id, bytes, err); err == nil {
				m.shelf.acquit(id)
			}
			return nil
		})
	}
	for _, part := range m.root.Parts {
		check(part.ID, part.Bytes, func() error {
			_, err := m.shelf.readPart(within, part)
			return err
		})
	}
	t, tableErr := m.table(ctx)
	for _, p := range t {
		check(p.id, int64(p.size), func() error { return m.shelf.checkPack(within, p) })
	}
	if err := checking.Wait(); err != nil {
		return err
	}
	if tableErr == nil {
		tableErr = m.checkCounts(ctx, t)
	}
	if errors.Is(tableErr, disk.ErrDamaged) { // found has been told of that object
		return nil
	}
	return tableErr
}

func (s *Shelf) checkPack(ctx context.Context, p pack) error {
	data, err := s.download(ctx, p.id, block.Range{Length: int64(p.size)})
	if err != nil {
		return err
	}
	cipher := s.key.Cipher(s.Name(p.id))
	frames, _, err := parseContents(p, cipher, data[p.contentsRange().Offset:])
	if !bytes.HasPrefix(data, []byte(packHeader)) {
		err = bucketkey.ErrAltered
	}
	for i := 0; i+1 < len(frames) && err == nil; i++ {
		_, err = parseFrame(cipher, i, data[frames[i]:frames[i+1]])
	}
	if err != nil {
		return s.blame(p.id, err)
	}
	return nil
}

// checkCounts compares the table with the tree. A count that is too low would have a
// pack deleted while it is in use.
func (m *Map) checkCounts(ctx context.Context, t table) error {
	used := map[uint64]int{}
	var walk func(r ref, level int) error
	walk = func(r ref, level int) error {
		if used[r.pack()]++; level < 0 {
			return nil
		}
		n, err := m.shelf.node(ctx, t, r)
		for _, children := range n {
			for i := 0; i < int(children.count) && err == nil; i++ {
				err = walk(children.ref+ref(i), level-1)
			}
		}
		return err
	}
	if m.root.Top != 0 {
		if err := walk(ref(m.root.Top), topLevel); err != nil {
			return err
		}
	}
	for _, p := range t {
		if used[p.number] != int(p.live) {
			return fmt.Errorf("%w: the tree uses %d slots of %s, and the table says %d", codec.ErrMalformed, used[p.number], m.shelf.Name(p.id), p.live)
		}
	}
	if len(used) != len(t) {
		return fmt.Errorf("%w: the tree uses %d packs, and the table has %d", codec.ErrMalformed, len(used), len(t))
	}
	return nil
}
