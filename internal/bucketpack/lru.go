package bucketpack

import (
	"container/list"
	"sync"
)

// lru keeps the most recently used values, up to a total weight. It is safe for concurrent use.
type lru[K comparable, V any] struct {
	mu      sync.Mutex
	room    int
	order   list.List // of weighed, the newest first
	entries map[K]*list.Element
}

type weighed[K comparable, V any] struct {
	key    K
	value  V
	weight int
}

func newLRU[K comparable, V any](room int) *lru[K, V] {
	return &lru[K, V]{room: room, entries: map[K]*list.Element{}}
}

func (l *lru[K, V]) get(key K) (value V, found bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	element := l.entries[key]
	if element == nil {
		return value, false
	}
	l.order.MoveToFront(element)
	return element.Value.(weighed[K, V]).value, true
}

// add keeps a value, unless its key has one.
func (l *lru[K, V]) add(key K, value V, weight int) (added bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.entries[key] != nil {
		return false
	}
	l.entries[key] = l.order.PushFront(weighed[K, V]{key, value, weight})
	for l.room -= weight; l.room < 0; {
		l.remove(l.order.Back())
	}
	return true
}

// evict takes out the oldest value.
func (l *lru[K, V]) evict() (value V, found bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.order.Len() == 0 {
		return value, false
	}
	return l.remove(l.order.Back()), true
}

func (l *lru[K, V]) remove(element *list.Element) V {
	old := l.order.Remove(element).(weighed[K, V])
	delete(l.entries, old.key)
	l.room += old.weight
	return old.value
}
