package objectstore

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/signer"
)

var (
	errOtherHost     = errors.New("only the configured endpoint may be contacted")
	errNoCredentials = errors.New("there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give --instance-credentials")
)

// confined sends requests to one host, directly, and to no other.
type confined struct {
	host, region string
	credentials  *credentials.Credentials
	next         http.RoundTripper
}

func newTransport(l Location, endpoint *url.URL) (confined, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if path := os.Getenv("AWS_CA_BUNDLE"); path != "" {
		bundle, err := os.ReadFile(path)
		if err != nil {
			return confined{}, fmt.Errorf("AWS_CA_BUNDLE: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(bundle) {
			return confined{}, fmt.Errorf("AWS_CA_BUNDLE: %s holds no certificate", path)
		}
	}
	return confined{endpoint.Hostname(), l.Region, newCredentials(l), &http.Transport{
		DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext, TLSClientConfig: config,
		MaxIdleConnsPerHost: 32, IdleConnTimeout: 30 * time.Second, DisableCompression: true,
	}}, nil
}

type bareTagKey struct{}

func withBareTag(ctx context.Context) context.Context {
	return context.WithValue(ctx, bareTagKey{}, true)
}

func (c confined) RoundTrip(request *http.Request) (*http.Response, error) {
	if !strings.EqualFold(request.URL.Hostname(), c.host) {
		if request.Body != nil {
			request.Body.Close()
		}
		return nil, errOtherHost
	}
	if request.Context().Value(bareTagKey{}) != nil { // the library always quotes a tag, and signs that
		keys, err := c.credentials.GetWithContext(nil)
		if err != nil {
			return nil, err
		}
		request = request.Clone(request.Context())
		request.Header.Set("If-Match", strings.Trim(request.Header.Get("If-Match"), `"`))
		request = signer.SignV4(*request, keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken, c.region)
	}
	return c.next.RoundTrip(request)
}

func newCredentials(l Location) *credentials.Credentials {
	if l.InstanceCredentials {
		return credentials.New(&credentials.IAM{
			Endpoint: os.Getenv("AWS_EC2_METADATA_SERVICE_ENDPOINT"),
			Client:   &http.Client{Transport: new(http.Transport), Timeout: 5 * time.Second},
		})
	}
	return credentials.New(new(environment))
}

// environment is the library's, but never falls back to anonymous requests.
type environment struct{ credentials.EnvAWS }

func (e *environment) RetrieveWithCredContext(c *credentials.CredContext) (credentials.Value, error) {
	value, err := e.EnvAWS.RetrieveWithCredContext(c)
	if err == nil && value.SignerType.IsAnonymous() {
		return credentials.Value{}, errNoCredentials
	}
	return value, err
}
