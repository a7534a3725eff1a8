// Package address reads network addresses as people type them.
package address

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// The ports that an address without one means.
const (
	LinkPort = 7799
	NBDPort  = 10809
	HTTPPort = 7798
)

const maxLength = 260

var hostName = regexp.MustCompile(`^([a-z0-9_]([a-z0-9_-]{0,62})\.)*[a-z0-9_]*[a-z_-][a-z0-9_-]*\.?$`)

// Listen returns host:port for an address to listen on. The host may be empty, and the port 0.
func Listen(text string, defaultPort uint16) (string, error) {
	invalid := func(why string) error {
		return fmt.Errorf("%.80q is no address: %s; write HOST, HOST:PORT or [IPv6]:PORT", text, why)
	}
	trimmed := strings.TrimSpace(text)
	if trimmed == "" || len(trimmed) > maxLength {
		return "", invalid("it is empty or too long")
	}
	host, port, err := net.SplitHostPort(trimmed)
	if err != nil {
		host, port = trimmed, strconv.Itoa(int(defaultPort))
		if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
			host = host[1 : len(host)-1]
		}
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return "", invalid("its port is not a number up to 65535")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		host = ip.String()
	} else if host = strings.ToLower(host); host != "" && (host[0] == '-' || !hostName.MatchString(host)) {
		return "", invalid("its host is neither a name nor an IP address")
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

// Local is Listen for what must not be offered to the network by accident: a port alone,
// with or without its colon, is on loopback.
func Local(text string, defaultPort uint16) (string, error) {
	trimmed := strings.TrimSpace(text)
	if port := strings.TrimPrefix(trimmed, ":"); port != "" && strings.Trim(port, "0123456789") == "" {
		trimmed = "127.0.0.1:" + port
	}
	address, err := Listen(trimmed, defaultPort)
	if strings.HasPrefix(address, ":") {
		return "", fmt.Errorf("%.80q has no host; write 0.0.0.0 or [::] for every address", text)
	}
	return address, err
}

// Host returns a host's name or IP address, which comes without a port, in one spelling.
func Host(text string) (string, error) {
	address, err := Listen(text, 0)
	host, port, _ := net.SplitHostPort(address)
	if err != nil || host == "" || port != "0" {
		return "", fmt.Errorf("%.80q is no host; write a name or an IP address, without a port", text)
	}
	return strings.TrimSuffix(host, "."), nil
}

// IsLoopback reports whether only this host can reach what Listen returned.
func IsLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// Peer returns host:port for another site, spelt the same however it was typed.
func Peer(text string) (string, error) {
	address, err := Listen(text, LinkPort)
	if err != nil {
		return "", err
	}
	if host, port, _ := net.SplitHostPort(address); host == "" || port == "0" {
		return "", fmt.Errorf("%q names no site: it needs a host, and a port other than 0", text)
	}
	return address, nil
}

// SeenFrom returns the address of a site that listens on listen, and whose
// connection came from another address.
func SeenFrom(listen string, from net.Addr) (string, error) {
	host, port, err := net.SplitHostPort(listen)
	if err != nil {
		return "", err
	}
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		if host, _, err = net.SplitHostPort(from.String()); err != nil {
			return "", err
		}
	}
	return Peer(net.JoinHostPort(host, port))
}
