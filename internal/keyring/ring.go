// Package keyring holds a site's keys, and decides which links they allow.
//
// There is one rule, whichever side dials and whatever for: a link is about one group,
// and lasts while its peer has proved a key that, on this site, reaches that group.
package keyring

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"rmirror/transport"
)

// ErrOutOfReach means that a site has no key for a group.
var ErrOutOfReach = errors.New("no key of this site reaches the group")

var errWithdrawn = errors.New("the link's key has been withdrawn")

// maxRemembered bounds Ring.worked.
const maxRemembered = 1 << 16

// Ring is the keys of a running site. It is safe for concurrent use.
type Ring struct {
	mu      sync.Mutex
	entries []Entry                    // replaced, never changed
	changed chan struct{}              // closed and replaced with them
	links   map[*transport.Conn]string // to their groups
	worked  map[route]transport.Key
}

type route struct{ group, address string }

// New returns a ring of entries.
func New(entries ...Entry) *Ring {
	return &Ring{entries: entries, changed: make(chan struct{}), links: map[*transport.Conn]string{}, worked: map[route]transport.Key{}}
}

// Of returns a ring with one key, which reaches every group.
func Of(key transport.Key) *Ring { return New(Entry{Key: key}) }

// Open returns a ring with the keys of a file.
func Open(path string) (*Ring, error) {
	f, err := ReadFile(path)
	if err != nil {
		return nil, err
	}
	return New(f.Entries...), nil
}

// Replace changes the keys, and ends the links that they no longer allow.
func (r *Ring) Replace(entries []Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.changed)
	r.entries, r.changed = entries, make(chan struct{})
	for conn, group := range r.links {
		if len(r.carriers(conn, group)) == 0 {
			conn.Abort(errWithdrawn)
			delete(r.links, conn)
		}
	}
}

// Changed returns a channel that is closed at the next Replace.
func (r *Ring) Changed() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changed
}

func (r *Ring) keys(wanted func(Entry) bool) (keys []transport.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.entries {
		if wanted(e) {
			keys = append(keys, e.Key)
		}
	}
	return keys
}

// Accepted returns the keys with which a peer may open a link.
func (r *Ring) Accepted() []transport.Key { return r.keys(func(e Entry) bool { return !e.Retired }) }

// AtRest returns the site's own keys, which no primary was given for only some groups.
func (r *Ring) AtRest() (current, retired []transport.Key) {
	return r.keys(func(e Entry) bool { return e.Groups == nil && !e.Retired }), r.keys(func(e Entry) bool { return e.Groups == nil && e.Retired })
}

func (r *Ring) reaching(group string) []transport.Key {
	return r.keys(func(e Entry) bool { return e.Reaches(group) })
}

// Dial opens a link for a group, and guards it. It calls open with each key that reaches
// the group until the peer takes one: first the one that it last took, then in file order.
func (r *Ring) Dial(group, address string, open func(transport.Key) (*transport.Conn, error)) (conn *transport.Conn, err error) {
	keys, way := r.reaching(group), route{group, address}
	r.mu.Lock()
	if i := slices.Index(keys, r.worked[way]); i > 0 {
		keys = slices.Concat(keys[i:i+1], keys[:i], keys[i+1:])
	}
	r.mu.Unlock()
	err = fmt.Errorf("%w; add it to a key's groups in the key file, on both sites", ErrOutOfReach)
	for _, key := range keys {
		if conn, err = open(key); errors.Is(err, transport.ErrWrongKey) {
			continue
		} else if err != nil {
			return nil, err
		}
		r.remember(way, key)
		// The peer judges the hello by the proofs that came before it.
		_ = conn.Prove(keys) // the link's receiver notices a failure
		if r.Guard(conn, group) != nil {
			conn.Close()
			return nil, errWithdrawn
		}
		return conn, nil
	}
	return nil, err
}

func (r *Ring) remember(way route, key transport.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.worked) >= maxRemembered {
		clear(r.worked)
	}
	r.worked[way] = key
}

// Guard admits a link for a group, or refuses it in words for the peer. Until an admitted
// link is closed, it shows the peer the keys that could carry it.
func (r *Ring) Guard(conn *transport.Conn, group string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.carriers(conn, group)) == 0 {
		return fmt.Errorf("it does not let this key reach the group %s; add that to the key's groups in its key file", group)
	}
	r.links[conn] = group
	go r.follow(conn, group)
	return nil
}

func (r *Ring) follow(conn *transport.Conn, group string) {
	for {
		changed := r.Changed()
		_ = conn.Prove(r.reaching(group)) // the link's receiver notices a failure
		select {
		case <-changed:
		case <-conn.Done():
			r.mu.Lock()
			defer r.mu.Unlock()
			delete(r.links, conn)
			return
		}
	}
}

// carriers returns the entries that allow a link. The caller holds mu.
func (r *Ring) carriers(conn *transport.Conn, group string) (indexes []int) {
	for i, e := range r.entries {
		if e.Reaches(group) && conn.PeerHolds(e.Key) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// Use describes a key without its secret.
type Use struct {
	ID      string   `json:"id"`
	Name    string   `json:"name,omitempty"`
	Groups  []string `json:"groups,omitempty"`
	Retired bool     `json:"retired,omitempty"`
	// Links counts the open links whose peers hold the key.
	Links int `json:"links"`
	// NeededBy lists the groups with an open link that no other key allows.
	NeededBy []string `json:"needed_by,omitempty"`
}

// Uses describes each key.
func (r *Ring) Uses() []Use {
	r.mu.Lock()
	defer r.mu.Unlock()
	uses := make([]Use, len(r.entries))
	for i, e := range r.entries {
		uses[i] = Use{ID: e.Key.ID(), Name: e.Name, Groups: e.Groups, Retired: e.Retired}
	}
	for conn, group := range r.links {
		carriers := r.carriers(conn, group)
		for _, i := range carriers {
			use := &uses[i]
			use.Links++
			if at, listed := slices.BinarySearch(use.NeededBy, group); len(carriers) == 1 && !listed {
				use.NeededBy = slices.Insert(use.NeededBy, at, group)
			}
		}
	}
	return uses
}
