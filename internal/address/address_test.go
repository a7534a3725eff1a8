package address

import (
	"net"
	"strings"
	"testing"
)

func TestAPeerHasOneSpelling(t *testing.T) {
	for text, want := range map[string]string{
		"backup.example": "backup.example:7799", "Backup.Example:0080\r\n": "backup.example:80", "db_2": "db_2:7799",
		"127.0.0.1": "127.0.0.1:7799", "::1": "[::1]:7799", "[0:0::1]": "[::1]:7799", "[::1]:9": "[::1]:9",
		"fe80::1%eth0": "[fe80::1%eth0]:7799", "[FE80::1%eth0]:9": "[fe80::1%eth0]:9", "\u00a0b.example.\t\t": "b.example.:7799", "2nd.example": "2nd.example:7799",
	} {
		if got, err := Peer(text); got != want || err != nil {
			t.Errorf("%q reads as %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestWhatNamesNoPeerIsRefused(t *testing.T) {
	for _, text := range []string{
		"", ":7799", "b:0", "b:65536", "b:ssh", "b:", "127.0.0.300", "7799", "-b", "a b", "a,b", "a..b", "tcp://b:1", "user@b", "[::1", "[]", strings.Repeat("b", 300),
	} {
		if got, err := Peer(text); err == nil {
			t.Errorf("%q reads as %q", text, got)
		}
	}
}

func TestAListenerNeedsNeitherHostNorPort(t *testing.T) {
	for text, want := range map[string]string{":0": ":0", ":7799": ":7799", "localhost": "localhost:10809"} {
		if got, err := Listen(text, NBDPort); got != want || err != nil {
			t.Errorf("%q reads as %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestAPortAloneIsOnLoopbackWhereThatIsAskedFor(t *testing.T) {
	for text, want := range map[string]string{
		":80": "127.0.0.1:80", "\t80\n": "127.0.0.1:80", "localhost": "localhost:7798", "::1": "[::1]:7798", "0.0.0.0": "0.0.0.0:7798", "[::]:80": "[::]:80",
		"": "", ":": "", "[]:80": "", "99999": "",
	} {
		if got, err := Local(text, HTTPPort); got != want || (err == nil) != (want != "") {
			t.Errorf("%q reads as %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestAHostHasNoPort(t *testing.T) {
	for text, want := range map[string]string{"DB1.Example.": "db1.example", "[0::1]": "::1", "db1:80": "", "": "", "*": ""} {
		if got, err := Host(text); got != want || (err == nil) != (want != "") {
			t.Errorf("%q reads as %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestASiteThatListensEverywhereIsFoundWhereItCallsFrom(t *testing.T) {
	from := &net.TCPAddr{IP: net.IPv4(127, 0, 0, 9), Port: 50000}
	for listen, want := range map[string]string{"[::]:7799": "127.0.0.9:7799", "0.0.0.0:1": "127.0.0.9:1", "127.0.0.2:7799": "127.0.0.2:7799"} {
		if got, err := SeenFrom(listen, from); got != want || err != nil {
			t.Errorf("%q is seen as %q, %v; want %q", listen, got, err, want)
		}
	}
}

func TestOnlyLoopbackCountsAsSafeForNBD(t *testing.T) {
	for address, want := range map[string]bool{
		"127.0.0.1:1": true, "[::1]:1": true, "localhost:1": true, ":1": false, "0.0.0.0:1": false, "[::]:1": false, "localhost.example:1": false,
	} {
		if IsLoopback(address) != want {
			t.Errorf("%s: want %v", address, want)
		}
	}
}
