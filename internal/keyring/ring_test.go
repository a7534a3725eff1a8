package keyring

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/sim"
	"rmirror/transport"
)

// sites are two rings on a simulated network.
type sites struct {
	t              *testing.T
	network        *sim.Network
	near, far      *sim.Host
	client, server *Ring
	attempts       int
}

func withSites(t *testing.T, client, server []Entry, test func(t *testing.T, s *sites)) {
	synctest.Test(t, func(t *testing.T) {
		network := sim.NewNetwork(1, time.Millisecond, 1<<30)
		test(t, &sites{t: t, network: network, near: network.Listen("near"), far: network.Listen("far"), client: New(client...), server: New(server...)})
	})
}

// link opens a link for a group, and returns the server's end once all proofs have crossed.
func (s *sites) link(group string) (server *transport.Conn, err error) {
	accepted := make(chan *transport.Conn, MaxKeys)
	client, err := s.client.Dial(group, "far", func(key transport.Key) (*transport.Conn, error) {
		s.attempts++
		go func() {
			raw, _ := s.far.Accept()
			if conn, err := transport.Server(s.t.Context(), raw, s.server.Accepted()...); err == nil {
				accepted <- conn
			}
		}()
		raw, _ := s.near.Dial(s.t.Context(), "far")
		return transport.Client(s.t.Context(), raw, key)
	})
	if err != nil {
		return nil, err
	}
	_ = client.Send(1, []byte("hello")) // the server reports a failure
	server = <-accepted
	if _, err := server.Receive(1<<10, nil); err != nil {
		return nil, err
	}
	for _, conn := range []*transport.Conn{client, server} {
		go func() { _, _ = conn.Receive(1<<10, nil) }()
		s.t.Cleanup(conn.Close)
	}
	err = s.server.Guard(server, group)
	time.Sleep(time.Second)
	return server, err
}

func ended(conn *transport.Conn) bool {
	select {
	case <-conn.Done():
		return true
	default:
		return false
	}
}

func entry(groups ...string) Entry { return Entry{Key: transport.GenerateKey(), Groups: groups} }

func TestDialTriesTheKeysThatReachTheGroupAndRemembers(t *testing.T) {
	unknown, elsewhere, shared := entry(), entry("web"), entry("db")
	withSites(t, []Entry{unknown, elsewhere, shared}, []Entry{elsewhere, shared}, func(t *testing.T, s *sites) {
		for _, want := range []int{2, 3} {
			if _, err := s.link("db"); err != nil || s.attempts != want {
				t.Errorf("after %d attempts: %v", s.attempts, err)
			}
		}
		if _, err := s.link("other"); !errors.Is(err, transport.ErrWrongKey) {
			t.Error(err)
		}
		s.client.Replace([]Entry{shared})
		if _, err := s.link("other"); !errors.Is(err, ErrOutOfReach) {
			t.Error(err)
		}
	})
}

func TestWithdrawingAKeyEndsTheLinksOfPeersThatHaveNoOther(t *testing.T) {
	old, next, narrow := entry(), entry(), entry("web")
	for name, c := range map[string]struct {
		peer []Entry
		ends bool
	}{
		"it has the next key":                    {[]Entry{old, next}, false},
		"it has only the old key":                {[]Entry{old}, true},
		"its other key reaches some other group": {[]Entry{old, {Key: narrow.Key}}, true},
	} {
		withSites(t, c.peer, []Entry{old, next, narrow}, func(t *testing.T, s *sites) {
			conn, err := s.link("db")
			if err != nil {
				t.Fatal(err)
			}
			if needed := slices.Equal(s.server.Uses()[0].NeededBy, []string{"db"}); needed != c.ends {
				t.Errorf("%s: the uses are %+v", name, s.server.Uses())
			}
			s.network.Stall("near", true) // a peer cannot put its end off
			if s.server.Replace([]Entry{{Key: old.Key, Retired: true}, next, narrow}); ended(conn) != c.ends {
				t.Errorf("%s: ended is %v", name, ended(conn))
			}
		})
	}
}

func TestAKeyThatThePeerHasRetiredNoLongerCounts(t *testing.T) {
	old, next := entry(), entry()
	for name, c := range map[string]struct {
		left   Entry
		needed int
	}{"the key that opened the link": {next, 1}, "a further key": {old, 0}} {
		withSites(t, []Entry{old, next}, []Entry{old, next}, func(t *testing.T, s *sites) {
			if _, err := s.link("db"); err != nil {
				t.Fatal(err)
			}
			s.client.Replace([]Entry{c.left})
			time.Sleep(time.Second)
			if uses := s.server.Uses(); uses[c.needed].NeededBy == nil || uses[1-c.needed].Links != 0 {
				t.Errorf("without %s, the uses are %+v", name, uses)
			}
		})
	}
}

func TestAnyOfAPeersKeysMayBeTheOneThatReachesTheGroup(t *testing.T) {
	first, second := entry(), entry()
	confined := []Entry{{Key: first.Key, Groups: []string{"web"}}, {Key: second.Key, Groups: []string{"db"}}}
	withSites(t, []Entry{first, second}, confined, func(t *testing.T, s *sites) {
		if _, err := s.link("db"); err != nil {
			t.Error(err)
		}
	})
}

func TestALinkThatEndsIsForgotten(t *testing.T) {
	keys := []Entry{entry()}
	withSites(t, keys, keys, func(t *testing.T, s *sites) {
		conn, _ := s.link("db")
		before := s.server.Uses()[0].Links
		conn.Close()
		if synctest.Wait(); before != 1 || s.server.Uses()[0].Links != 0 {
			t.Errorf("there were %d links, and the uses are %+v", before, s.server.Uses())
		}
	})
}

func TestOnlyTheSitesOwnKeysAreForDataAtRest(t *testing.T) {
	own, given, old := entry(), entry("*"), Entry{Key: transport.GenerateKey(), Retired: true}
	current, retired := New(own, given, old).AtRest()
	if !slices.Equal(current, []transport.Key{own.Key}) || !slices.Equal(retired, []transport.Key{old.Key}) {
		t.Errorf("there are %d current keys and %d retired ones", len(current), len(retired))
	}
}
