// Package daemon is a site as a process: its lock, its sockets, its block devices,
// and its answers to commands.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"rmirror/internal/attach"
	"rmirror/internal/bucket"
	"rmirror/internal/control"
	"rmirror/internal/disk"
	"rmirror/internal/history"
	"rmirror/internal/keyring"
	"rmirror/internal/metrics"
	"rmirror/internal/nbd"
	"rmirror/internal/site"
)

// Options says how to run a site.
type Options struct {
	// Dir is the site's state folder, as an absolute path.
	Dir string
	// Keys holds what KeyFile held when it was last read.
	Keys    *keyring.Ring
	KeyFile string
	// Listen and NBD are TCP addresses for primaries and for NBD clients, or "".
	Listen, NBD string
	// NBDCerts, unless "", is the folder of certificates with which NBD over TCP insists on TLS.
	NBDCerts string
	// HTTP is the address of the dashboard, or "", and HTTPHosts are further names for it.
	HTTP      string
	HTTPHosts []string
	// MemoryOnly runs a peer with no volumes. MemorySize, unless 0, bounds what the site holds as a peer.
	MemoryOnly bool
	MemorySize int64
	Threads    int
	History    history.Limits
	Log        *slog.Logger
	// Store, unless nil, is the object store for the groups that the site mirrors.
	Store *bucket.Config
}

type daemon struct {
	site        *site.Site
	server      *nbd.Server
	devices     *attach.Manager
	nbdSocket   string
	nbdTCP      string
	http        string
	credentials *credentials
}

// Run runs a site until ctx ends.
func Run(ctx context.Context, o Options) error {
	controlSocket, err := control.SocketPath(o.Dir)
	if err != nil {
		return err
	}
	var logged *metrics.Errors
	o.Log, logged = metrics.CountErrors(o.Log)
	credentials, err := openCredentials(o)
	if err != nil {
		return err
	}
	defer credentials.close()
	_, absent := os.Stat(o.Dir)
	unlock, err := lockForDaemon(ctx, o.Dir)
	if err != nil {
		return err
	}
	defer unlock()

	d := &daemon{credentials: credentials, nbdSocket: filepath.Join(o.Dir, "nbd.sock")}
	var sockets listeners
	defer sockets.close()
	peers, clients := sockets.tcp(o.Listen, "--listen"), sockets.tcp(o.NBD, "--nbd")
	watchers := sockets.tcp(o.HTTP, "--http")
	localClients, commands := sockets.unix(d.nbdSocket), sockets.unix(controlSocket)
	if sockets.err != nil {
		if absent != nil {
			_ = os.Remove(o.Dir) // a start that is refused leaves nothing behind
		}
		return sockets.err
	}

	limits := site.DefaultLimits()
	limits.Store.History, limits.StageMemory = o.History, cmp.Or(o.MemorySize, limits.StageMemory)
	objects, closeObjects, err := openBucket(ctx, o)
	if err != nil {
		return err
	}
	defer closeObjects()
	d.site, err = site.Open(site.Options{
		FS: disk.OS{}, Dir: o.Dir, Keys: o.Keys, Listener: peers, Threads: o.Threads, Limits: limits, Log: o.Log,
		MemoryOnly: o.MemoryOnly, Bucket: objects,
		Dial: func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		},
	})
	if err != nil {
		return err
	}
	// The site stops before the server. Requests that it holds up then end unanswered,
	// and a client that reconnects sends them again to the next daemon.
	var serving sync.WaitGroup
	d.server = nbd.NewServer(catalog{d.site}, o.Log)
	defer serving.Wait()
	defer d.server.Close()
	defer d.site.Close()
	if d.devices, err = attach.Open(o.Dir, d.server, catalog{d.site}, o.Log); err != nil {
		return err
	}
	defer d.devices.Close()

	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	serving.Go(func() { stop(d.server.Serve(localClients)) })
	if clients != nil {
		serving.Go(func() { stop(d.server.ServeTLS(clients, credentials.nbdTLS())) })
	}
	d.nbdTCP, d.http = addressOf(clients), addressOf(watchers)
	serving.Go(func() { d.serveWeb(ctx, watchers, o, logged) })
	serving.Go(func() { credentials.reloadOnHangup(ctx) })
	serving.Go(func() { d.handlers().Serve(ctx, commands) })
	o.Log.Info("ready", "dir", o.Dir, "listen", addressOf(peers), "nbd", d.nbdTCP, "http", d.http)
	serving.Go(func() { d.informSystemd(ctx, o.Log) })

	<-ctx.Done()
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

func addressOf(listener net.Listener) string {
	if listener == nil {
		return ""
	}
	return listener.Addr().String()
}

// listeners opens sockets until one fails.
type listeners struct {
	open []net.Listener
	err  error
}

func (l *listeners) tcp(address, flag string) net.Listener {
	if address == "" || l.err != nil {
		return nil
	}
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		err = fmt.Errorf("the port of %s is already in use; stop what listens there, or choose another with %s", address, flag)
	}
	return l.add(listener, err)
}

func (l *listeners) unix(path string) net.Listener {
	if l.err != nil {
		return nil
	}
	_ = os.Remove(path) // left by a daemon that was killed; the lock shows that none runs
	// The folder may be open to others, so the socket must never be.
	defer syscall.Umask(syscall.Umask(0o177))
	return l.add(net.Listen("unix", path))
}

func (l *listeners) add(listener net.Listener, err error) net.Listener {
	if l.err = err; err != nil {
		return nil
	}
	l.open = append(l.open, listener)
	return listener
}

func (l *listeners) close() {
	for _, listener := range l.open {
		listener.Close()
	}
}
