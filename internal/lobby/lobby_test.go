package lobby

import (
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

type visitor struct {
	net.Conn
	from   net.Addr
	closed time.Time
}

func (v *visitor) RemoteAddr() net.Addr { return v.from }

func (v *visitor) Close() error {
	v.closed = time.Now()
	return nil
}

func enter(l *Lobby, ip string) *visitor {
	v := &visitor{from: net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(ip), 1))}
	l.Enter(v)
	return v
}

func TestAFloodFromOneSourceNeverCostsAnotherItsSeat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l Lobby
		patient := enter(&l, "2001:db8:1::1")
		for ip, n := netip.MustParseAddr("2001:db8:2::1"), 0; n < 10*seats(); ip, n = ip.Next(), n+1 {
			enter(&l, ip.String())
		}
		if !patient.closed.IsZero() || len(l.guests) != seats() {
			t.Errorf("it was closed at %v, and %d are seated", patient.closed, len(l.guests))
		}
	})
}

func TestAmongEqualsTheOldestGoesAndOnlyAfterItsGrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l Lobby
		start, admitted := time.Now(), enter(&l, "192.0.2.1")
		l.Leave(admitted)
		first, second := enter(&l, "192.0.2.1"), enter(&l, "::ffff:192.0.2.1")
		for range seats() - 1 {
			enter(&l, "192.0.2.1")
		}
		if !admitted.closed.IsZero() || first.closed.Sub(start) != grace || !second.closed.IsZero() {
			t.Errorf("from %v, they were closed at %v, %v and %v", start, admitted.closed, first.closed, second.closed)
		}
	})
}
