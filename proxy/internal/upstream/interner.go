package upstream

import (
	"runtime"
	"sync"
	"weak"
)

// interner shares one value for each key, for as long as anything uses it.
type interner[K comparable, V any] struct {
	// mu guards values.
	mu     sync.Mutex
	values map[K]weak.Pointer[V]
}

func (in *interner[K, V]) get(key K, create func() *V) *V {
	in.mu.Lock()
	defer in.mu.Unlock()
	value := in.values[key].Value()
	if value == nil {
		if in.values == nil {
			in.values = map[K]weak.Pointer[V]{}
		}
		value = create()
		in.values[key] = weak.Make(value)
		runtime.AddCleanup(value, in.forget, key)
	}
	return value
}

func (in *interner[K, V]) forget(key K) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.values[key].Value() == nil {
		delete(in.values, key)
	}
}

func (in *interner[K, V]) all() []*V {
	in.mu.Lock()
	defer in.mu.Unlock()
	var all []*V
	for _, pointer := range in.values {
		if value := pointer.Value(); value != nil {
			all = append(all, value)
		}
	}
	return all
}
