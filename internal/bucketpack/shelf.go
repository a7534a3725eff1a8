// Package bucketpack keeps a sparse space of blocks in immutable objects.
//
//	pack    blocks, or nodes of the tree, in compressed and encrypted frames
//	tree    a radix tree from each block's address to its slot in a pack
//	table   the packs: their names, their tiers, and how many of their slots are in use
//	root    the top of the tree and the parts of the table; the caller stores it
//
// A Map is one version of the space, and a Change makes the next. Nothing is ever
// overwritten, and nothing here deletes an object.
package bucketpack

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"rmirror/internal/bucketkey"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
)

// Tier says what a pack holds, and so which class it is in.
type Tier uint8

// The tiers. The tree's nodes change with every write, so they are kept in the hot class.
const (
	Hot Tier = iota
	Cold
	Index
	tiers
)

// Classes are the storage classes of the tiers. Without Cold, all is hot.
type Classes struct{ Hot, Cold objectstore.Class }

const (
	nodeMemory, frameMemory = 12 << 20, 4 << 20
	// maxUploads bounds the packs of a site that are being filled or sent.
	maxUploads = 4
)

// Site is what the groups of one site share.
type Site struct {
	key       bucketkey.Key
	classes   Classes
	packBytes int
	cache     *Cache
	nodes     *lru[place, node]
	frames    *lru[ObjectID, frameTable]
	uploads   chan struct{}
}

// NewSite returns a site whose packs are closed at about packBytes. The cache may be nil.
func NewSite(key bucketkey.Key, classes Classes, packBytes int, cache *Cache) *Site {
	return &Site{
		key: key, classes: classes, packBytes: packBytes, cache: cache, uploads: make(chan struct{}, maxUploads),
		nodes: newLRU[place, node](nodeMemory), frames: newLRU[ObjectID, frameTable](frameMemory),
	}
}

// Serial counts the manifests of a group.
type Serial uint64

// ObjectID names an object: by the manifest that it was written for, and at random,
// so that no two attempts share a name.
type ObjectID struct {
	Serial Serial `json:"serial"`
	Random uint64 `json:"random"`
}

const objectForm = "%012x-%016x"

// Shelf is the objects of one group. It is safe for concurrent use.
type Shelf struct {
	*Site
	store  objectstore.Store
	prefix string

	mu        sync.Mutex
	damaged   map[ObjectID]error
	abandoned []ObjectID
}

// Shelf returns the objects under a prefix.
func (s *Site) Shelf(store objectstore.Store, prefix string) *Shelf {
	return &Shelf{Site: s, store: store, prefix: prefix, damaged: map[ObjectID]error{}}
}

// Prefix returns what all its objects' names begin with.
func (s *Shelf) Prefix() string { return s.prefix }

// Name returns an object's name.
func (s *Shelf) Name(id ObjectID) string {
	return s.prefix + fmt.Sprintf(objectForm, id.Serial, id.Random)
}

// Parse is the inverse of Name. It refuses any name that Name does not return.
func (s *Shelf) Parse(name string) (id ObjectID, ours bool) {
	_, err := fmt.Sscanf(strings.TrimPrefix(name, s.prefix), objectForm, &id.Serial, &id.Random)
	return id, err == nil && s.Name(id) == name
}

// TakeAbandoned returns, once, the objects of the changes that were never committed.
func (s *Shelf) TakeAbandoned() (ids []ObjectID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ids, s.abandoned = s.abandoned, nil
	return ids
}

// blame remembers that an object is damaged, and returns the error that names it.
func (s *Shelf) blame(id ObjectID, cause error) error {
	const remembered = 1024
	if errors.Is(cause, objectstore.ErrMissing) {
		cause = objectstore.ErrMissing
	}
	err := disk.Damaged("the object "+s.store.URL(s.Name(id)), "%v", cause)
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.damaged) < remembered {
		s.damaged[id] = err
	}
	return err
}

func (s *Shelf) acquit(id ObjectID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.damaged, id)
}

func (s *Shelf) isDamaged(id ObjectID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.damaged[id] != nil
}
