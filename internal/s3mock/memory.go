// Package s3mock is an object store for tests: in memory, and behind the S3 protocol on loopback.
package s3mock

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"rmirror/internal/block"
	"rmirror/internal/objectstore"
)

// Object is one stored object.
type Object struct {
	Data  []byte
	Class objectstore.Class
	tag   objectstore.Tag
}

// Memory is an objectstore.Store that never fails. Its pages are short, so that every
// listing has several. The zero value is empty.
type Memory struct {
	mu      sync.Mutex
	objects map[string]Object
}

const pageSize = 7

// Put implements objectstore.Store.
func (m *Memory) Put(_ context.Context, u objectstore.Upload) (objectstore.Tag, error) {
	sum := md5.Sum(u.Data)
	m.mu.Lock()
	defer m.mu.Unlock()
	old, exists := m.objects[u.Name]
	if !exists {
		old.tag = objectstore.Absent
	}
	if u.Replaces != "" && u.Replaces != old.tag {
		return "", fmt.Errorf("writing %s: %w", m.URL(u.Name), objectstore.ErrChanged)
	}
	if m.objects == nil {
		m.objects = map[string]Object{}
	}
	m.objects[u.Name] = Object{bytes.Clone(u.Data), u.Class, objectstore.Tag(hex.EncodeToString(sum[:]))}
	return m.objects[u.Name].tag, nil
}

// Get implements objectstore.Store.
func (m *Memory) Get(_ context.Context, name string, r block.Range) ([]byte, objectstore.Tag, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	object, exists := m.objects[name]
	if !exists {
		return nil, "", fmt.Errorf("reading %s: %w", m.URL(name), objectstore.ErrMissing)
	}
	size := int64(len(object.Data))
	return bytes.Clone(object.Data[min(r.Offset, size):min(r.End(), size)]), object.tag, nil
}

// List implements objectstore.Store.
func (m *Memory) List(_ context.Context, prefix, after string) (names []string, more bool, err error) {
	names = slices.DeleteFunc(slices.Sorted(maps.Keys(m.Objects(prefix))), func(name string) bool { return name <= after })
	return names[:min(len(names), pageSize)], len(names) > pageSize, nil
}

// Delete implements objectstore.Store.
func (m *Memory) Delete(_ context.Context, name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.objects, name)
	return nil
}

// URL implements objectstore.Store.
func (*Memory) URL(name string) string { return strings.TrimSuffix("s3://memory/"+name, "/") }

// Objects returns those whose names have a prefix. Their data must not be changed.
func (m *Memory) Objects(prefix string) map[string]Object {
	m.mu.Lock()
	defer m.mu.Unlock()
	objects := maps.Clone(m.objects)
	maps.DeleteFunc(objects, func(name string, _ Object) bool { return !strings.HasPrefix(name, prefix) })
	return objects
}

// Clone returns a copy of the store as it is at one instant.
func (m *Memory) Clone() *Memory { return &Memory{objects: m.Objects("")} }

// Set writes an object behind the back of those who use the store.
func (m *Memory) Set(name string, data []byte) {
	_, _ = m.Put(context.Background(), objectstore.Upload{Name: name, Data: data}) // has no condition to fail
}

// Flip changes one bit of an object.
func (m *Memory) Flip(name string, offset int) {
	data := bytes.Clone(m.Objects(name)[name].Data)
	data[offset] ^= 1
	m.Set(name, data)
}
