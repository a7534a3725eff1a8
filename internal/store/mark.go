package store

import (
	"rmirror/batch"
	"rmirror/internal/timeline"
)

// Mark gives a name to a new point, which holds every write that has returned. It is
// durable on this primary, and reaches the mirrors as any batch does.
func (s *Store) Mark(name string) (at timeline.Position, err error) {
	err = s.insert(func(b *batch.Batch) (bool, error) {
		b.Mark, at = name, b.After(s.Head().Position)
		return true, nil
	})
	return at, err
}
