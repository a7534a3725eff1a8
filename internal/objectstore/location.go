package objectstore

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// Location says where a store is, and how it is reached. It holds no secret.
type Location struct {
	Bucket   string `json:"bucket"`
	Prefix   string `json:"prefix"`
	Endpoint string `json:"endpoint"`
	Region   string `json:"region"`
	// InstanceCredentials allows asking the machine's metadata service for credentials.
	InstanceCredentials bool `json:"instance_credentials,omitempty"`
}

var (
	prefixForm = regexp.MustCompile(`^[\w.+=/-]{0,512}$`)
	regionForm = regexp.MustCompile(`^[\w-]{1,64}$`)
	classForm  = regexp.MustCompile(`^[\w.-]{1,64}$`)
)

// ParseLocation reads s3://BUCKET/PREFIX, and takes the rest from the AWS_* variables.
func ParseLocation(text string) (l Location, err error) {
	path, isS3 := strings.CutPrefix(text, "s3://")
	if !isS3 {
		return l, fmt.Errorf("%.80q is not of the form s3://BUCKET/PREFIX", text)
	}
	l.Bucket, l.Prefix, _ = strings.Cut(strings.TrimRight(path, "/"), "/")
	if err := s3utils.CheckValidBucketName(l.Bucket); err != nil {
		return l, fmt.Errorf("%.80q cannot name a bucket: %w", l.Bucket, err)
	}
	odd := func(part string) bool { return part == "" || part == "." || part == ".." }
	if !prefixForm.MatchString(l.Prefix) || l.Prefix != "" && slices.ContainsFunc(strings.Split(l.Prefix, "/"), odd) {
		return l, errors.New("a prefix has up to 512 letters, digits and _ . + = -, in names between single slashes")
	}
	l.Region = cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), "us-east-1")
	if !regionForm.MatchString(l.Region) {
		return l, fmt.Errorf("AWS_REGION is %.80q, which names no region", l.Region)
	}
	l.Endpoint = cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3."+l.Region+".amazonaws.com")
	_, err = l.endpoint()
	return l, err
}

func (l Location) endpoint() (*url.URL, error) {
	u, err := url.Parse(strings.TrimSuffix(l.Endpoint, "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.Path+u.RawQuery+u.Fragment != "" {
		return nil, errors.New("AWS_ENDPOINT_URL must be of the form https://HOST or http://HOST:PORT") // it may hold a password
	}
	return u, nil
}

func (l Location) key(name string) string { return strings.TrimPrefix(l.Prefix+"/"+name, "/") }

// URL names an object, or with "" the location itself.
func (l Location) URL(name string) string {
	return strings.TrimSuffix("s3://"+l.Bucket+"/"+l.key(name), "/")
}

// ParseClass checks the form of a storage class's name.
func ParseClass(text string) (Class, error) {
	if !classForm.MatchString(text) {
		return "", fmt.Errorf("%.80q is not the name of a storage class, such as STANDARD", text)
	}
	return Class(text), nil
}
