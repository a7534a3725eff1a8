package daemon

import (
	"context"
	"crypto/tls"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	"rmirror/internal/certs"
	"rmirror/internal/control"
	"rmirror/internal/keyring"
)

// credentials are the keys and certificates in use, and the files that they are read from again.
type credentials struct {
	ring             *keyring.Ring
	keyFile, certDir string
	hasStore         bool
	log              *slog.Logger

	reloading sync.Mutex
	nbd       atomic.Pointer[tls.Config]
	hangups   chan os.Signal
}

// openCredentials also takes over SIGHUP, until close.
func openCredentials(o Options) (*credentials, error) {
	c := &credentials{ring: o.Keys, keyFile: o.KeyFile, certDir: o.NBDCerts, hasStore: o.Store != nil, log: o.Log, hangups: make(chan os.Signal, 1)}
	if err := c.readCertificates(); err != nil {
		return nil, err
	}
	// The files and sockets in the folder are private, but whoever may write there can replace them.
	c.warnIfOpen(o.Dir, 0o022, "others may change the state folder; run chmod go-w on it")
	c.warnIfKeysAreOpen()
	signal.Notify(c.hangups, syscall.SIGHUP)
	return c, nil
}

func (c *credentials) close() { signal.Stop(c.hangups) }

func (c *credentials) warnIfKeysAreOpen() {
	c.warnIfOpen(c.keyFile, 0o026, "others may read or change the key file; run chmod 600 on it")
}

func (c *credentials) warnIfOpen(path string, unwanted fs.FileMode, message string) {
	if info, err := os.Stat(path); err == nil && info.Mode()&unwanted != 0 {
		c.log.Warn(message, "path", path)
	}
}

func (c *credentials) readCertificates() error {
	if c.certDir == "" {
		return nil
	}
	config, err := certs.Server(c.certDir)
	if err != nil {
		return fmt.Errorf("--nbd-tls: %w", err)
	}
	c.nbd.Store(config)
	return nil
}

// nbdTLS returns a configuration that follows each reload, or nil if NBD has no TLS.
func (c *credentials) nbdTLS() *tls.Config {
	if c.certDir == "" {
		return nil
	}
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.nbd.Load(), nil }}
}

// reload keeps what is in use in place of a file that is bad. Bad certificates do not
// hold up the withdrawal of a key.
func (c *credentials) reload() error {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	file, err := keyring.ReadFile(c.keyFile)
	if err != nil {
		return fmt.Errorf("the daemon keeps its present keys: %w", err)
	}
	c.ring.Replace(file.Entries)
	c.log.Info("read the key file again", "keys", len(c.ring.Accepted()))
	c.warnIfKeysAreOpen()
	if err := c.readCertificates(); err != nil {
		return fmt.Errorf("the daemon has read its keys, but keeps its present certificates: %w", err)
	}
	return nil
}

func (c *credentials) reloadOnHangup(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.hangups:
			if err := c.reload(); err != nil {
				c.log.Error("reloading failed", "error", err)
			}
		}
	}
}

func (c *credentials) keys(_ context.Context, r control.KeysRequest, _ watcher) (control.KeyList, error) {
	if r.Reload {
		if err := c.reload(); err != nil {
			return control.KeyList{}, err
		}
	}
	return control.KeyList{File: c.keyFile, Keys: c.ring.Uses(), Store: c.hasStore}, nil
}
