package store

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// failStopStore reports a failed read or write to onFailure, and refuses every
// later write, so that the node acknowledges nothing that it has not stored.
type failStopStore struct {
	raft.LogStore
	raft.StableStore
	onFailure func(error)
	// failure is the first error. It is never cleared.
	failure atomic.Pointer[error]
}

func (s *failStopStore) fail(err error) error {
	s.failure.CompareAndSwap(nil, &err)
	s.onFailure(err)
	return err
}

func (s *failStopStore) write(change func() error) error {
	if failure := s.failure.Load(); failure != nil {
		return s.fail(*failure)
	}
	if err := catchPanic(change); err != nil {
		return s.fail(fmt.Errorf("cannot write to the disk, so the node stops with all that it has acknowledged intact: %w", err))
	}
	return nil
}

func (s *failStopStore) GetLog(index uint64, entry *raft.Log) error {
	err := catchPanic(func() error { return s.LogStore.GetLog(index, entry) })
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		return s.fail(damagedEntry(index, err))
	}
	return err
}

func (s *failStopStore) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *failStopStore) StoreLogs(entries []*raft.Log) error {
	return s.write(func() error { return s.LogStore.StoreLogs(entries) })
}

func (s *failStopStore) DeleteRange(from, to uint64) error {
	return s.write(func() error { return s.LogStore.DeleteRange(from, to) })
}

func (s *failStopStore) Set(key, value []byte) error {
	return s.write(func() error { return s.StableStore.Set(key, value) })
}

// SetUint64 hides a failure to store the term, because Raft would panic on it.
// That is safe: onFailure has disconnected the node, and every later write
// fails.
func (s *failStopStore) SetUint64(key []byte, value uint64) error {
	err := s.write(func() error { return s.StableStore.SetUint64(key, value) })
	if string(key) == termKey {
		return nil
	}
	return err
}
