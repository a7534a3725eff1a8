package backlog

import (
	"bytes"
	"sync"
	"sync/atomic"
)

// Encoded is a batch's encoding, shared by the backlog and the links that are sending it.
// Its memory is reused once each has released it.
type Encoded struct {
	Bytes []byte
	// Written is the size of the blocks that the batch writes.
	Written int64

	users  atomic.Int32
	pooled bool
}

var encodedPool = sync.Pool{New: func() any { return &Encoded{pooled: true} }}

// newEncoded returns what fill appends to an empty buffer. A result that would waste
// most of a reused buffer gets one of its own size.
func newEncoded(written int64, fill func(into []byte) ([]byte, error)) (*Encoded, error) {
	e := encodedPool.Get().(*Encoded)
	var err error
	if e.Bytes, err = fill(e.Bytes[:0]); err != nil {
		return nil, err
	}
	if len(e.Bytes) < cap(e.Bytes)/2 {
		defer encodedPool.Put(e)
		e = &Encoded{Bytes: bytes.Clone(e.Bytes)}
	}
	e.Written = written
	return e.share(), nil
}

func (e *Encoded) share() *Encoded {
	e.users.Add(1)
	return e
}

// Release ends one use. It does nothing with nil.
func (e *Encoded) Release() {
	if e != nil && e.users.Add(-1) == 0 && e.pooled {
		encodedPool.Put(e)
	}
}

func (e *Encoded) memory() int {
	if e == nil {
		return 0
	}
	return cap(e.Bytes)
}
