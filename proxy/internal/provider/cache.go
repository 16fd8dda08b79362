package provider

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

type digest = [sha256.Size]byte

// These bound the cache of one provider. Sizes are those of the tokens and answers that entries come from.
const (
	maxCacheEntries = 1 << 16
	maxCacheSize    = 16 << 20
	cacheShards     = 16
)

// cache drops an entry when it expires, and the least recently used when it is full. The zero value is empty.
// Each shard's mutex guards its entries and its size, which is the sum of theirs.
type cache[V any] [cacheShards]struct {
	sync.Mutex
	entries *simplelru.LRU[digest, entry[V]]
	size    int
}

type entry[V any] struct {
	value   V
	size    int
	expires time.Time
}

func (c *cache[V]) get(key digest, now time.Time) (value V, found bool) {
	shard := &c[key[0]%cacheShards]
	shard.Lock()
	defer shard.Unlock()
	if shard.entries == nil {
		return value, false
	}
	if e, held := shard.entries.Get(key); held && now.Before(e.expires) {
		return e.value, true
	}
	shard.entries.Remove(key)
	return value, false
}

func (c *cache[V]) put(key digest, value V, size int, expires time.Time) {
	shard := &c[key[0]%cacheShards]
	shard.Lock()
	defer shard.Unlock()
	if shard.entries == nil {
		// It fails only for a size that is not positive.
		shard.entries, _ = simplelru.NewLRU(maxCacheEntries/cacheShards, func(_ digest, e entry[V]) { shard.size -= e.size })
	}
	shard.entries.Remove(key)
	shard.entries.Add(key, entry[V]{value, size, expires})
	for shard.size += size; shard.size > maxCacheSize/cacheShards; {
		shard.entries.RemoveOldest()
	}
}
