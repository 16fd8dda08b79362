package store

import (
	"slices"

	"github.com/hashicorp/raft"
)

// maxCachedLogSize bounds the cache in bytes, which Raft's own bounds only in entries.
const maxCachedLogSize = 256 << 10

// logCache keeps the latest entries in memory, unless they are large. On an idle
// cluster, the entries of one large write would otherwise stay there for good.
type logCache struct {
	*raft.LogCache
	stored raft.LogStore
}

func newLogCache(stored raft.LogStore) (raft.LogStore, error) {
	cache, err := raft.NewLogCache(cachedLogs, stored)
	return logCache{cache, stored}, err
}

func (c logCache) StoreLog(log *raft.Log) error { return c.StoreLogs([]*raft.Log{log}) }

// StoreLogs can bypass the cache, since Raft deletes an entry before it stores
// another at the same index, and a delete empties the cache.
func (c logCache) StoreLogs(logs []*raft.Log) error {
	if slices.ContainsFunc(logs, func(log *raft.Log) bool { return len(log.Data) > maxCachedLogSize }) {
		return c.stored.StoreLogs(logs)
	}
	return c.LogCache.StoreLogs(logs)
}
