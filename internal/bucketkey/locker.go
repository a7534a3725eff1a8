package bucketkey

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/objectstore"
	"rmirror/transport"
)

const (
	lockerName = "keys"
	maxWraps   = 1024
	maxLocker  = 256 << 10
)

// locker is the one object that is not encrypted as a whole. It has the store's key
// as a blob under each key of the link that may open it.
type locker struct {
	Version uint32 `json:"version"`
	// Identity is derived from the key, and so tells one store from another.
	Identity string            `json:"identity"`
	Wraps    map[string][]byte `json:"wraps"`
}

func wrapper(link transport.Key) Key { return link.Derive("object store") }

func (k Key) identity() string { return k.Hide("/") }

func (l locker) unwrap(link transport.Key) (Key, bool) {
	secret, err := wrapper(link).OpenBlob(lockerName, slices.Clone(l.Wraps[link.ID()]))
	if err != nil || len(secret) != len(Key{}) || Key(secret).identity() != l.Identity {
		return Key{}, false
	}
	return Key(secret), true
}

// Keys is what a site has to open a store with.
type Keys struct {
	// Each of Current will open the store afterwards, and none of Retired.
	Current, Retired []transport.Key
	// Known, unless nil, is the store's key from an earlier start.
	Known *Key
}

// ErrOtherStore means that the store is not the one whose key is known.
var ErrOtherStore = errors.New("is not the store that this site's groups are in")

// Unlock returns a store's key, which it makes if the store is new, and brings the
// wrapped copies up to date.
func Unlock(ctx context.Context, s objectstore.Store, keys Keys) (Key, error) {
	if len(keys.Current) == 0 {
		return Key{}, errors.New("an object store needs a key that is the site's own, and not confined to some groups")
	}
	for attempt := 1; ; attempt++ {
		key, err := unlock(ctx, s, keys)
		if !errors.Is(err, objectstore.ErrChanged) || attempt == 8 {
			return key, err
		}
	}
}

func unlock(ctx context.Context, s objectstore.Store, keys Keys) (key Key, err error) {
	l, tag, err := readLocker(ctx, s)
	switch {
	case errors.Is(err, objectstore.ErrMissing):
		key, err = keyOfEmptyLocker(ctx, s, keys)
		l, tag = locker{Version: Version, Identity: key.identity(), Wraps: map[string][]byte{}}, objectstore.Absent
	case err == nil:
		key, err = l.open(s, keys)
	}
	if err != nil || !l.rewrap(key, keys) {
		return key, err
	}
	if len(l.Wraps) > maxWraps {
		return key, fmt.Errorf("at most %d keys can open %s; retire some", maxWraps, s.URL(""))
	}
	data, err := json.Marshal(l)
	if err == nil {
		_, err = objectstore.Swap(ctx, s, objectstore.Upload{Name: lockerName, Data: data, Replaces: tag})
	}
	return key, err
}

func readLocker(ctx context.Context, s objectstore.Store) (l locker, tag objectstore.Tag, err error) {
	data, tag, err := s.Get(ctx, lockerName, block.Range{Length: maxLocker})
	switch {
	case err != nil:
		return l, "", err
	case json.Unmarshal(data, &l) != nil || l.Wraps == nil:
		return l, "", disk.Damaged(s.URL(lockerName), "it is not what rmirror writes there")
	case l.Version > Version:
		return l, "", disk.NewerFormat(s.URL(lockerName), l.Version, Version)
	}
	return l, tag, nil
}

// keyOfEmptyLocker never makes a second key for groups that are encrypted under a first.
func keyOfEmptyLocker(ctx context.Context, s objectstore.Store, keys Keys) (Key, error) {
	groups, _, err := s.List(ctx, "groups/", "")
	switch {
	case err != nil:
		return Key{}, err
	case len(groups) == 0 && keys.Known == nil:
		return NewKey(), nil
	case len(groups) == 0:
		return Key{}, fmt.Errorf("%s is empty, and so %w", s.URL(""), ErrOtherStore)
	}
	if _, _, err := readLocker(ctx, s); err == nil {
		return Key{}, objectstore.ErrChanged // another daemon has just begun
	}
	if keys.Known != nil {
		blob, _, err := s.Get(ctx, groups[0], block.Range{Length: MaxBlob})
		if err != nil {
			return Key{}, err
		}
		if _, err := keys.Known.OpenBlob(groups[0], blob); err == nil {
			return *keys.Known, nil
		}
	}
	return Key{}, fmt.Errorf("%s is missing, and the groups beside it cannot be read without it; a daemon that has used them writes it again when it starts", s.URL(lockerName))
}

func (l locker) open(s objectstore.Store, keys Keys) (Key, error) {
	if keys.Known != nil && keys.Known.identity() != l.Identity {
		return Key{}, fmt.Errorf("%s %w", s.URL(""), ErrOtherStore)
	} else if keys.Known != nil {
		return *keys.Known, nil
	}
	for _, link := range slices.Concat(keys.Current, keys.Retired) {
		if key, opens := l.unwrap(link); opens {
			return key, nil
		}
	}
	return Key{}, fmt.Errorf("no key in the key file opens %s, which names the keys %.100q; use the key file of the site that wrote it, or another prefix",
		s.URL(lockerName), strings.Join(slices.Sorted(maps.Keys(l.Wraps)), " "))
}

// rewrap leaves alone the keys that it does not know, which may be another daemon's.
func (l locker) rewrap(key Key, keys Keys) (changed bool) {
	for _, link := range keys.Retired {
		changed = changed || l.Wraps[link.ID()] != nil
		delete(l.Wraps, link.ID())
	}
	for _, link := range keys.Current {
		if _, opens := l.unwrap(link); !opens {
			l.Wraps[link.ID()], changed = wrapper(link).SealBlob(lockerName, key[:]), true
		}
	}
	return changed
}

// Check reports damage unless one of some keys alone would open the store.
func Check(ctx context.Context, s objectstore.Store, current []transport.Key) error {
	l, _, err := readLocker(ctx, s)
	switch {
	case errors.Is(err, objectstore.ErrMissing):
		return disk.Damaged(s.URL(lockerName), "%v", objectstore.ErrMissing)
	case err != nil:
		return err
	}
	if _, err := l.open(s, Keys{Current: current}); err != nil {
		return disk.Damaged(s.URL(lockerName), "no key in the key file opens it")
	}
	return nil
}
