// Package certs makes and reads the X.509 files for NBD over TLS, under the names
// that QEMU and libnbd look for.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"path/filepath"

	"rmirror/internal/textfile"
)

// The files in a folder of certificates.
const (
	authorityCert = "ca-cert.pem"
	serverCert    = "server-cert.pem"
	serverKey     = "server-key.pem"
	clientCert    = "client-cert.pem"
	clientKey     = "client-key.pem"

	maxFileBytes = 1 << 20
)

// Server returns the configuration of a server that shows the folder's certificate, and
// admits only clients whose own are signed by the folder's authority.
func Server(dir string) (*tls.Config, error) {
	files := map[string][]byte{}
	for _, name := range []string{authorityCert, serverCert, serverKey} {
		text, err := textfile.Read(filepath.Join(dir, name), maxFileBytes)
		if err != nil {
			return nil, fmt.Errorf("reading the certificates: %w; rmirror certgen makes a set", err)
		}
		files[name] = []byte(text)
	}
	own, err := tls.X509KeyPair(files[serverCert], files[serverKey])
	if err != nil {
		return nil, fmt.Errorf("%s and %s in %s are no certificate and its key: %w", serverCert, serverKey, dir, err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(files[authorityCert]) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", filepath.Join(dir, authorityCert))
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{own},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authorities,
		SessionTicketsDisabled: true, // a ticket would outlive a change of the authority
	}, nil
}
