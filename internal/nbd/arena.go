package nbd

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"rmirror/internal/block"
)

// arena lends out parts of one fixed piece of memory, first come first served.
// It prefers low addresses, so that a light load touches few pages.
type arena struct {
	memory []byte

	mu      sync.Mutex
	free    []block.Range // sorted, and no two touch
	waiters []*waiter     // oldest first
}

type waiter struct {
	borrower context.Context
	length   int64
	granted  chan loan
}

// loan is memory borrowed from an arena. The zero value is no memory.
type loan struct {
	bytes  []byte
	arena  *arena
	offset int64
}

func newArena(memory []byte) *arena {
	return &arena{memory: memory, free: []block.Range{{Length: int64(len(memory))}}}
}

// tryBorrow succeeds only if there is room and nobody is waiting for it.
func (a *arena) tryBorrow(length int64) (loan, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.waiters) > 0 {
		return loan{}, false
	}
	return a.carve(length)
}

// borrow waits for room until the borrower's context ends.
func (a *arena) borrow(borrower context.Context, length int64) (loan, error) {
	w := &waiter{borrower, length, make(chan loan, 1)}
	a.mu.Lock()
	a.waiters = append(a.waiters, w)
	a.grant()
	a.mu.Unlock()

	select {
	case l := <-w.granted:
		return l, nil
	case <-borrower.Done():
	}

	a.mu.Lock()
	a.waiters = slices.DeleteFunc(a.waiters, func(other *waiter) bool { return other == w })
	a.grant()
	a.mu.Unlock()
	select {
	case l := <-w.granted:
		l.repay()
	default:
	}
	return loan{}, context.Cause(borrower)
}

// wantedByOthers reports whether any but the given borrower is waiting.
func (a *arena) wantedByOthers(borrower context.Context) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.ContainsFunc(a.waiters, func(w *waiter) bool { return w.borrower != borrower })
}

func (l loan) repay() {
	if a := l.arena; a != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.merge(block.Range{Offset: l.offset, Length: block.RoundUp(int64(len(l.bytes)))})
		a.grant()
	}
}

func (a *arena) grant() {
	for len(a.waiters) > 0 {
		l, ok := a.carve(a.waiters[0].length)
		if !ok {
			return
		}
		a.waiters[0].granted <- l
		a.waiters = slices.Delete(a.waiters, 0, 1)
	}
}

func (a *arena) carve(length int64) (loan, bool) {
	size := block.RoundUp(length)
	i := slices.IndexFunc(a.free, func(r block.Range) bool { return r.Length >= size })
	if i < 0 {
		return loan{}, false
	}
	start := a.free[i].Offset
	a.free[i] = block.Range{Offset: start + size, Length: a.free[i].Length - size}
	if a.free[i].Length == 0 {
		a.free = slices.Delete(a.free, i, i+1)
	}
	return loan{slices.Clip(a.memory[start : start+length]), a, start}, true
}

func (a *arena) merge(freed block.Range) {
	from, _ := slices.BinarySearchFunc(a.free, freed.Offset, func(r block.Range, offset int64) int {
		return cmp.Compare(r.Offset, offset)
	})
	to := from
	if to < len(a.free) && a.free[to].Offset == freed.End() {
		freed.Length += a.free[to].Length
		to++
	}
	if from > 0 && a.free[from-1].End() == freed.Offset {
		from--
		freed = block.Range{Offset: a.free[from].Offset, Length: a.free[from].Length + freed.Length}
	}
	a.free = slices.Replace(a.free, from, to, freed)
}
