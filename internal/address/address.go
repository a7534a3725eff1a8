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
		if inner, bracketed := strings.CutPrefix(host, "["); bracketed {
			host = strings.TrimSuffix(inner, "]")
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
