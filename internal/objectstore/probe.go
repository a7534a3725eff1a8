package objectstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"rmirror/internal/block"
	"rmirror/internal/random"
)

// Swap is a conditional Put that knows its own write when the reply to that was lost.
// No other writer may write the same data.
func Swap(ctx context.Context, s Store, u Upload) (Tag, error) {
	tag, err := s.Put(ctx, u)
	if !errors.Is(err, ErrChanged) {
		return tag, err
	}
	found, tag, readErr := s.Get(ctx, u.Name, block.Range{Length: int64(len(u.Data)) + 1})
	switch {
	case readErr != nil && !errors.Is(readErr, ErrMissing):
		return "", readErr
	case bytes.Equal(found, u.Data):
		return tag, nil
	}
	return "", err
}

// Probe checks that a store does all that rmirror relies on, in each of the classes.
func Probe(ctx context.Context, s Store, classes ...Class) error {
	name := fmt.Sprintf("probe/%016x", random.Uint64())
	if _, _, err := s.List(ctx, "probe/", ""); err != nil {
		return err
	}
	err := probeConditions(ctx, s, name)
	for _, class := range classes {
		if err != nil || class == "" {
			continue
		}
		if _, err = s.Put(ctx, Upload{Name: name, Data: []byte(class), Class: class}); err == nil {
			_, _, err = s.Get(ctx, name, block.Range{Length: 1}) // an archive class takes what it will not give back
		}
		if err != nil && !errors.Is(err, ErrUnavailable) {
			err = fmt.Errorf("the storage class %s is unknown to the store, or cannot be read at once: %w", class, err)
		}
	}
	if errors.Is(err, ErrUnavailable) {
		return err
	}
	return errors.Join(err, s.Delete(ctx, name))
}

func probeConditions(ctx context.Context, s Store, name string) error {
	write := func(text string, replaces Tag) (Tag, error) {
		return Swap(ctx, s, Upload{Name: name, Data: []byte(text), Replaces: replaces})
	}
	first, err := write("first", Absent)
	if err == nil {
		_, err = write("second", first)
	}
	if err != nil {
		return fmt.Errorf("trying a conditional write: %w", err)
	}
	for _, stale := range []Tag{Absent, first} {
		switch _, err := write("third", stale); {
		case err == nil:
			return fmt.Errorf("%s ignores conditional writes (If-Match and If-None-Match), so two daemons could both own a group; use a store that has them", s.URL(""))
		case !errors.Is(err, ErrChanged):
			return err
		}
	}
	part, _, err := s.Get(ctx, name, block.Range{Offset: 2, Length: 3})
	if err == nil && string(part) != "con" {
		return fmt.Errorf("%s does not read back a range of what was just written", s.URL(""))
	}
	return err
}
