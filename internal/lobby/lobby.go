// Package lobby bounds the connections that have not yet shown that they belong, so
// that silent ones can neither use a daemon up nor keep others out.
package lobby

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxSeats bounds one lobby.
	maxSeats = 256
	// grace is the least time that a connection gets. It also bounds the rate at
	// which a flood is taken in: the rest waits in the kernel's queue, in order.
	grace = 250 * time.Millisecond
)

// seats leaves most file descriptors to the volumes, however low their limit is.
var seats = sync.OnceValue(func() int {
	var files unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &files) != nil {
		return maxSeats
	}
	return int(min(max(files.Cur/16, 1), maxSeats))
})

// Lobby holds the strangers of one listener. The zero value is ready for use.
type Lobby struct {
	mu     sync.Mutex
	guests []guest // oldest first
}

type guest struct {
	conn    net.Conn
	source  netip.Prefix
	arrived time.Time
}

// Enter seats a connection. If that is one too many, it closes the oldest of the source
// that has the most, which may take a moment. The loop that accepts must call it itself.
func (l *Lobby) Enter(conn net.Conn) {
	l.mu.Lock()
	l.guests = append(l.guests, guest{conn, sourceOf(conn), time.Now()})
	l.mu.Unlock()
	for wait := l.evict(); wait > 0; wait = l.evict() {
		time.Sleep(wait)
	}
}

// evict makes room if there is none, or returns how long it is until it may.
func (l *Lobby) evict() (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.guests) <= seats() {
		return 0
	}
	counts, most := map[netip.Prefix]int{}, 0
	for _, g := range l.guests {
		counts[g.source]++
		most = max(most, counts[g.source])
	}
	i := slices.IndexFunc(l.guests, func(g guest) bool { return counts[g.source] == most })
	if wait = grace - time.Since(l.guests[i].arrived); wait <= 0 {
		l.guests[i].conn.Close()
		l.guests = slices.Delete(l.guests, i, i+1)
	}
	return wait
}

// Leave frees the seat of a connection that has been admitted, or has ended.
func (l *Lobby) Leave(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.guests = slices.DeleteFunc(l.guests, func(g guest) bool { return g.conn == conn })
}

// sourceOf counts an IPv6 network as one source, as one host may have all of it.
func sourceOf(conn net.Conn) netip.Prefix {
	tcp, isTCP := conn.RemoteAddr().(*net.TCPAddr)
	if !isTCP {
		return netip.Prefix{}
	}
	ip := tcp.AddrPort().Addr().Unmap()
	source, _ := ip.Prefix(min(ip.BitLen(), 64)) // the length fits
	return source
}
