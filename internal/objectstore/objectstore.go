// Package objectstore is all that rmirror asks of an object store, and its S3 client.
package objectstore

import (
	"context"
	"errors"
	"iter"

	"rmirror/internal/block"
)

// Class is a storage class. The empty one is the bucket's default.
type Class string

// Tag names one content of an object.
type Tag string

// Absent is the tag of an object that does not exist.
const Absent Tag = "*"

// Upload is an object to be written.
type Upload struct {
	Name  string
	Data  []byte
	Class Class
	// Replaces, unless it is empty, is what the object must be for the write to happen.
	Replaces Tag
}

// Store is the objects under one prefix of a bucket. It is safe for concurrent use.
// A request that fails may have taken effect, or may still do so.
type Store interface {
	// Put keeps using the data, which must not change afterwards.
	Put(ctx context.Context, u Upload) (Tag, error)
	// Get returns as much of a range as the object has.
	Get(ctx context.Context, name string, r block.Range) ([]byte, Tag, error)
	// List returns the first names after one, in order, and whether more may follow.
	List(ctx context.Context, prefix, after string) (names []string, more bool, err error)
	// Delete succeeds if the object does not exist.
	Delete(ctx context.Context, name string) error
	// URL names an object in messages.
	URL(name string) string
}

// The causes of failure that callers tell apart.
var (
	ErrMissing = errors.New("it is missing")
	// ErrChanged means that an object is not what Upload.Replaces says.
	ErrChanged = errors.New("it has been changed by someone else")
	// ErrUnavailable means that the same request may succeed later.
	ErrUnavailable = errors.New("the object store is unavailable")
)

// All yields every name with a prefix. An error is the last thing that it yields.
func All(ctx context.Context, s Store, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for after := ""; ; {
			names, more, err := s.List(ctx, prefix, after)
			if err != nil {
				yield("", err)
				return
			}
			for _, after = range names {
				if !yield(after, nil) {
					return
				}
			}
			if !more {
				return
			}
		}
	}
}
