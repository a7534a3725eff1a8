package s3mock

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/objectstore"
)

// What a Server has. It checks a request's access key, and not its signature.
const (
	Bucket    = "backups"
	AccessKey = "mock-access"
	ColdClass = "COLD"
)

// Interceptor may answer a request itself, change it, or pass it on to the store.
type Interceptor func(w http.ResponseWriter, r *http.Request, store http.Handler)

// Server is a Memory on a loopback address.
type Server struct {
	Memory
	Endpoint string

	mu        sync.Mutex
	intercept Interceptor
}

// Start returns a server that lasts as long as a test.
func Start(t testing.TB) *Server {
	s := new(Server)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		intercept := s.intercept
		s.mu.Unlock()
		if intercept == nil {
			s.serve(w, r)
		} else {
			intercept(w, r, http.HandlerFunc(s.serve))
		}
	}))
	t.Cleanup(server.Close)
	s.Endpoint = server.URL
	return s
}

// Environment returns the variables that lead a client to the server. They also lead it
// there if it looks for a metadata service.
func (s *Server) Environment() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + s.Endpoint, "AWS_ENDPOINT_URL_S3=" + s.Endpoint, "AWS_EC2_METADATA_SERVICE_ENDPOINT=" + s.Endpoint,
		"AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=mock-secret", "AWS_SESSION_TOKEN=", "AWS_CA_BUNDLE=",
		"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=", "AWS_CONTAINER_CREDENTIALS_FULL_URI=", "AWS_WEB_IDENTITY_TOKEN_FILE=",
	}
}

// Intercept replaces the interceptor, which may be nil.
func (s *Server) Intercept(intercept Interceptor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intercept = intercept
}

// Refuse answers with one of S3's errors.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	bucket, name, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch {
	case !strings.Contains(r.Header.Get("Authorization"), "Credential="+AccessKey+"/"):
		Refuse(w, http.StatusForbidden, "InvalidAccessKeyId")
	case bucket != Bucket:
		Refuse(w, http.StatusNotFound, "NoSuchBucket")
	case name == "":
		s.list(w, r)
	case r.Method == http.MethodGet:
		s.get(w, r, name)
	case r.Method == http.MethodPut:
		s.put(w, r, name)
	case r.Method == http.MethodDelete:
		_ = s.Delete(r.Context(), name)
		w.WriteHeader(http.StatusNoContent)
	default:
		Refuse(w, http.StatusNotImplemented, "NotImplemented")
	}
}

func (s *Server) list(w http.ResponseWriter, r *http.Request) {
	type entry struct{ Key string }
	var page struct {
		XMLName               xml.Name `xml:"ListBucketResult"`
		Contents              []entry
		IsTruncated           bool
		NextContinuationToken string
	}
	query := r.URL.Query()
	names, more, _ := s.List(r.Context(), query.Get("prefix"), cmp.Or(query.Get("continuation-token"), query.Get("start-after")))
	for _, name := range names {
		page.Contents, page.IsTruncated, page.NextContinuationToken = append(page.Contents, entry{name}), more, name
	}
	_ = xml.NewEncoder(w).Encode(page) // the client may have left
}

func (s *Server) get(w http.ResponseWriter, r *http.Request, name string) {
	first, last := int64(0), int64(1<<40)
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last) // without one, it is all
	data, tag, err := s.Get(r.Context(), name, block.Range{Offset: first, Length: last - first + 1})
	switch {
	case err != nil:
		Refuse(w, http.StatusNotFound, "NoSuchKey")
	case len(data) == 0:
		Refuse(w, http.StatusRequestedRangeNotSatisfiable, "InvalidRange")
	default:
		w.Header().Set("ETag", strconv.Quote(string(tag)))
		w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
		w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		w.WriteHeader(http.StatusPartialContent)
		_, _ = w.Write(data) // the client may have left
	}
}

func (s *Server) put(w http.ResponseWriter, r *http.Request, name string) {
	data, err := io.ReadAll(r.Body)
	u := objectstore.Upload{
		Name: name, Data: data, Class: objectstore.Class(r.Header.Get("X-Amz-Storage-Class")),
		Replaces: objectstore.Tag(cmp.Or(r.Header.Get("If-None-Match"), strings.Trim(r.Header.Get("If-Match"), `"`))),
	}
	switch {
	case err != nil:
		Refuse(w, http.StatusBadRequest, "IncompleteBody")
	case !slices.Contains([]objectstore.Class{"", "STANDARD", ColdClass}, u.Class):
		Refuse(w, http.StatusBadRequest, "InvalidStorageClass")
	default:
		if tag, err := s.Put(r.Context(), u); errors.Is(err, objectstore.ErrChanged) {
			Refuse(w, http.StatusPreconditionFailed, "PreconditionFailed")
		} else {
			w.Header().Set("ETag", strconv.Quote(string(tag)))
		}
	}
}
