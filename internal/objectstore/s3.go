package objectstore

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"

	"rmirror/internal/block"
)

const pageSize = 1000

// S3 is a Store behind the S3 protocol. It tries each request once.
type S3 struct {
	Location
	client minio.Core
	// bareTags says that the store has been found to want tags without their quotes.
	bareTags atomic.Bool
}

// NewS3 returns a client. It sends nothing yet.
func NewS3(l Location) (*S3, error) {
	endpoint, err := l.endpoint()
	if err != nil {
		return nil, err
	}
	transport, err := newTransport(l, endpoint)
	if err != nil {
		return nil, err
	}
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds: transport.credentials, Secure: endpoint.Scheme == "https", Transport: transport,
		Region: l.Region, BucketLookup: minio.BucketLookupPath, MaxRetries: 1,
	})
	if err != nil {
		return nil, fmt.Errorf("the endpoint %s: %w", l.Endpoint, err)
	}
	client.SetS3EnableDualstack(false)
	return &S3{Location: l, client: *client}, nil
}

// Put implements Store. Some releases of Ceph match a tag only without its quotes,
// so a write that is refused is tried in that form too.
func (s *S3) Put(ctx context.Context, u Upload) (Tag, error) {
	if u.Replaces == "" || u.Replaces == Absent {
		return s.put(ctx, u)
	}
	if s.bareTags.Load() {
		return s.put(withBareTag(ctx), u)
	}
	tag, err := s.put(ctx, u)
	if errors.Is(err, ErrChanged) {
		if tag, err = s.put(withBareTag(ctx), u); err == nil {
			s.bareTags.Store(true)
		}
	}
	return tag, err
}

func (s *S3) put(ctx context.Context, u Upload) (Tag, error) {
	options := minio.PutObjectOptions{StorageClass: string(u.Class), DisableContentSha256: true}
	if u.Replaces == Absent {
		options.SetMatchETagExcept("*")
	} else if u.Replaces != "" {
		options.SetMatchETag(string(u.Replaces))
	}
	sum := md5.Sum(u.Data) // the one checksum that every store verifies before it answers
	info, err := s.client.PutObject(ctx, s.Bucket, s.key(u.Name), bytes.NewReader(u.Data), int64(len(u.Data)),
		base64.StdEncoding.EncodeToString(sum[:]), "", options)
	if err = s.explain("writing", u.Name, err); errors.Is(err, ErrMissing) {
		return "", fmt.Errorf("writing %s: %w", s.URL(u.Name), ErrChanged)
	}
	return Tag(info.ETag), err
}

// Get implements Store.
func (s *S3) Get(ctx context.Context, name string, r block.Range) ([]byte, Tag, error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(r.Offset, r.End()-1); err != nil {
		return nil, "", err
	}
	body, info, _, err := s.client.GetObject(ctx, s.Bucket, s.key(name), options)
	if minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return nil, "", nil
	}
	if err != nil {
		return nil, "", s.explain("reading", name, err)
	}
	defer body.Close()
	var data []byte
	if info.Size < 0 {
		data, err = io.ReadAll(io.LimitReader(body, r.Length))
	} else {
		data = make([]byte, min(info.Size, r.Length))
		_, err = io.ReadFull(body, data)
	}
	return data, Tag(info.ETag), s.explain("reading", name, err)
}

// List implements Store.
func (s *S3) List(ctx context.Context, prefix, after string) (names []string, more bool, err error) {
	options := minio.ListObjectsOptions{Prefix: s.key(prefix), Recursive: true, MaxKeys: pageSize}
	if after != "" {
		options.StartAfter = s.key(after)
	}
	for object := range s.client.ListObjectsIter(ctx, s.Bucket, options) {
		if object.Err != nil {
			return nil, false, s.explain("listing", prefix, object.Err)
		}
		name := strings.TrimPrefix(object.Key, s.key(""))
		if name <= after || !strings.HasPrefix(object.Key, options.Prefix) {
			return nil, false, fmt.Errorf("listing %s: the store lists %.200q out of place", s.URL(prefix), object.Key)
		}
		if names, after = append(names, name), name; len(names) == pageSize {
			return names, true, nil
		}
	}
	return names, false, s.explain("listing", prefix, ctx.Err()) // which ends a listing silently
}

// Delete implements Store.
func (s *S3) Delete(ctx context.Context, name string) error {
	err := s.explain("deleting", name, s.client.RemoveObject(ctx, s.Bucket, s.key(name), minio.RemoveObjectOptions{}))
	if errors.Is(err, ErrMissing) {
		return nil
	}
	return err
}

func (s *S3) explain(doing, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", doing, s.URL(name), s.cause(err))
}

func (s *S3) cause(err error) error {
	reply, answered := errors.AsType[minio.ErrorResponse](err)
	if !answered {
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			return fmt.Errorf("%w; AWS_CA_BUNDLE can name a file with the store's certificate authority", err)
		}
		if errors.Is(err, errNoCredentials) || errors.Is(err, errOtherHost) || errors.Is(err, http.ErrSchemeMismatch) {
			return err
		}
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	said := fmt.Sprintf("%d %.80q", reply.StatusCode, reply.Code)
	switch reply.Code {
	case "NoSuchKey":
		return ErrMissing
	case "PreconditionFailed":
		return ErrChanged
	case "NoSuchBucket":
		return fmt.Errorf("the bucket %s does not exist at %s; create it first", s.Bucket, s.Endpoint)
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "AccessDenied", "InvalidToken":
		return fmt.Errorf("the store refuses the credentials (%s); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what they may do", said)
	case "RequestTimeTooSkewed":
		return fmt.Errorf("the store's clock and this machine's differ too much (%s)", said)
	case "AuthorizationHeaderMalformed", "PermanentRedirect", "InvalidRegion":
		return fmt.Errorf("the bucket is not in the region %s at %s (%s); check AWS_REGION and AWS_ENDPOINT_URL", s.Region, s.Endpoint, said)
	case "SlowDown", "RequestTimeout", "ConditionalRequestConflict", "OperationAborted", "BadDigest", "ExpiredToken":
		return fmt.Errorf("%w: it answers %s", ErrUnavailable, said)
	}
	switch status := reply.StatusCode; {
	case status == http.StatusTooManyRequests, status == http.StatusRequestTimeout,
		status >= http.StatusInternalServerError && status != http.StatusNotImplemented:
		return fmt.Errorf("%w: it answers %s", ErrUnavailable, said)
	case status/100 == 3:
		return fmt.Errorf("the store redirects to another address (%s), which is never followed; check AWS_ENDPOINT_URL", said)
	}
	return fmt.Errorf("the store answers %s: %.200q", said, reply.Message)
}
