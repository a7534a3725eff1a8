package web

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"

	"golang.org/x/time/rate"
)

// policy lets the page load only its own files, be framed by none, and turn no string into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// guard keeps pages from elsewhere out. Such a page can point its own name at this
// address, and the browser then lets it read the answers; but it still sends that name.
func guard(hosts []string, next http.Handler) http.Handler {
	known := []string{"localhost"}
	if own, err := os.Hostname(); err == nil {
		known = append(known, bareHost(own))
	}
	for _, host := range hosts {
		known = append(known, bareHost(host))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", policy)
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-store")
		// Only a client that is no browser can leave the host out, as load balancers' checks do.
		host := bareHost(r.Host)
		if _, err := netip.ParseAddr(host); err != nil && r.Host != "" && (host == "" || !slices.Contains(known, host)) {
			http.Error(w, fmt.Sprintf("rmirror does not answer under the name %.80q; use an IP address, or give the daemon --http-host", host), http.StatusMisdirectedRequest)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func bareHost(hostPort string) string {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	return strings.TrimSuffix(strings.ToLower(host), ".")
}

// A route that takes the site's status serves so many requests a second, and at once.
const maxPerSecond, maxAtOnce = 20, 4

// limited keeps a route's clients from taking the daemon's CPU and memory.
func limited(next http.Handler) http.Handler {
	limiter, running := rate.NewLimiter(maxPerSecond, maxPerSecond), make(chan struct{}, maxAtOnce)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if limiter.Allow() {
			select {
			case running <- struct{}{}:
				defer func() { <-running }()
				next.ServeHTTP(w, r)
				return
			default:
			}
		}
		w.Header().Set("Retry-After", "1")
		http.Error(w, fmt.Sprintf("the limit is %d requests a second, and %d at once", maxPerSecond, maxAtOnce), http.StatusTooManyRequests)
	})
}
