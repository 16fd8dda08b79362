package store

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// guard reports the first failure of the disk and refuses every later entry,
// so that nothing is acknowledged that was not stored.
type guard struct {
	raft.LogStore
	raft.StableStore
	report  func(error)
	failure atomic.Pointer[error]
}

func (g *guard) fail(err error) error {
	g.failure.CompareAndSwap(nil, &err)
	g.report(err)
	return err
}

func (g *guard) write(change func() error) error {
	if failure := g.failure.Load(); failure != nil {
		return g.fail(*failure)
	}
	if err := survive(change); err != nil {
		return g.fail(fmt.Errorf("cannot write to the disk, so the node stops with all that it has acknowledged intact: %w", err))
	}
	return nil
}

func (g *guard) GetLog(index uint64, entry *raft.Log) error {
	err := survive(func() error { return g.LogStore.GetLog(index, entry) })
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		return g.fail(damagedEntry(index, err))
	}
	return err
}

func (g *guard) StoreLog(entry *raft.Log) error { return g.StoreLogs([]*raft.Log{entry}) }

func (g *guard) StoreLogs(entries []*raft.Log) error {
	return g.write(func() error { return g.LogStore.StoreLogs(entries) })
}

func (g *guard) DeleteRange(from, to uint64) error {
	return g.write(func() error { return g.LogStore.DeleteRange(from, to) })
}

func (g *guard) Set(key, value []byte) error {
	return g.write(func() error { return g.StableStore.Set(key, value) })
}

// SetUint64 hides a failure to store the term, on which Raft would panic. That
// is safe because the report has cut the node off and it can store no entry.
func (g *guard) SetUint64(key []byte, value uint64) error {
	err := g.write(func() error { return g.StableStore.SetUint64(key, value) })
	if string(key) == termKey {
		return nil
	}
	return err
}
