package nbd

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	inputArenaSize = 4 << 20
	smallArenaSize = 12 << 20
	largeArenaSize = maxPayload

	// maxSmallPayload is above what the kernel, QEMU and nbdcopy send by default.
	maxSmallPayload = 2 << 20

	// While another connection waits for memory, one that holds some must move
	// minProgress bytes, or finish, in every stallTimeout.
	stallTimeout = 3 * time.Second
	minProgress  = 1 << 20
)

var errStalled = errors.New("the client stalled while others waited for its memory")

// memory holds the payloads of all of a server's connections. Small payloads
// have an arena of their own, so that they never queue behind a large one.
//
// Waiting for memory cannot deadlock: nobody waits for an input buffer, and the
// holder of a payload waits only for its export or its client.
type memory struct {
	inputs, small, large *arena
	mapping              []byte
	stallTimeout         time.Duration
}

func newMemory() *memory {
	// On the Go heap, the arenas would let as much garbage again pile up.
	const size = inputArenaSize + smallArenaSize + largeArenaSize
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	all := mapping
	if err != nil {
		all = make([]byte, size)
	}
	return &memory{
		inputs:       newArena(all[:inputArenaSize]),
		small:        newArena(all[inputArenaSize:][:smallArenaSize]),
		large:        newArena(all[size-largeArenaSize:]),
		mapping:      mapping,
		stallTimeout: stallTimeout,
	}
}

// free must come after the last use of every loan.
func (m *memory) free() {
	if m.mapping != nil {
		_ = unix.Munmap(m.mapping) // fails only for memory that is not mapped
	}
}

// borrow waits for room for a payload. The borrower is a connection's context.
func (m *memory) borrow(borrower context.Context, length int64) (loan, error) {
	if length > maxSmallPayload {
		return m.large.borrow(borrower, length)
	}
	if l, ok := m.small.tryBorrow(length); ok {
		return l, nil
	}
	if l, ok := m.large.tryBorrow(length); ok {
		return l, nil
	}
	return m.small.borrow(borrower, length)
}

// transfer moves borrowed memory to or from a client. It calls move, which must
// resume where it timed out, for as long as the client keeps up or nobody else
// needs the memory.
func (m *memory) transfer(borrower context.Context, setDeadline func(time.Time) error, move func() (int64, error)) error {
	for deadline := time.Now().Add(m.stallTimeout); ; {
		if err := setDeadline(deadline); err != nil {
			return err
		}
		moved, err := move()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if deadline, err = m.extend(borrower, moved); err != nil {
			return err
		}
	}
}

// extend returns the next deadline of a client that has missed one, or why it must go.
func (m *memory) extend(borrower context.Context, moved int64) (time.Time, error) {
	if moved < minProgress && (m.small.wantedByOthers(borrower) || m.large.wantedByOthers(borrower)) {
		return time.Time{}, errStalled
	}
	return time.Now().Add(m.stallTimeout), nil
}
