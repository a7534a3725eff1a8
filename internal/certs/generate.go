package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"
)

// The folders that Generate makes.
const (
	ServerFolder = "server"
	ClientFolder = "client"
)

// ValidYears is how long a generated certificate lasts.
const ValidYears = 10

// Generate makes a new folder with the files of a server that clients know by the hosts,
// and those of its clients. The authority's key is not kept, so nothing more can be signed.
func Generate(dir string, hosts []string) (err error) {
	authority, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "rmirror NBD authority " + rand.Text()[:8]},
		IsCA:    true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil)
	if err != nil {
		return err
	}
	template := leaf("rmirror NBD server", x509.ExtKeyUsageServerAuth)
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	server, serverErr := issue(template, authority)
	client, clientErr := issue(leaf("rmirror NBD client", x509.ExtKeyUsageClientAuth), authority)
	if err := errors.Join(serverErr, clientErr); err != nil {
		return err
	}

	if err := os.Mkdir(dir, 0o700); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already, and certificates are never overwritten", dir)
	} else if err != nil {
		return err
	}
	err = errors.Join(
		server.save(filepath.Join(dir, ServerFolder), serverCert, serverKey, authority),
		client.save(filepath.Join(dir, ClientFolder), clientCert, clientKey, authority))
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return nil
}

func leaf(name string, usage x509.ExtKeyUsage) *x509.Certificate {
	// QEMU refuses a certificate that does not allow key encipherment, whatever its key.
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, ExtKeyUsage: []x509.ExtKeyUsage{usage},
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment,
	}
}

type identity struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// issue signs a new key's certificate, with that key itself if there is no signer.
func issue(template *x509.Certificate, signer *identity) (*identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if signer == nil {
		signer = &identity{template, key}
	}
	// A day's margin is for clocks that differ.
	template.NotBefore, template.NotAfter = time.Now().AddDate(0, 0, -1), time.Now().AddDate(ValidYears, 0, 0)
	template.BasicConstraintsValid = true
	der, err := x509.CreateCertificate(rand.Reader, template, signer.cert, key.Public(), signer.key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return &identity{cert, key}, err
}

func (id *identity) save(dir, certName, keyName string, authority *identity) error {
	key, err := x509.MarshalPKCS8PrivateKey(id.key)
	if err != nil {
		return err
	}
	write := func(name, kind string, der []byte) error {
		return os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
	}
	return errors.Join(os.Mkdir(dir, 0o700),
		write(authorityCert, "CERTIFICATE", authority.cert.Raw), write(certName, "CERTIFICATE", id.cert.Raw), write(keyName, "PRIVATE KEY", key))
}
