package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/authd-proxy/authd/internal/encryption"
)

// The buckets of raft.db. The names are those of hashicorp/raft-boltdb.
const (
	logsBucket   = "logs"
	valuesBucket = "conf"
)

// errNotFound is for a value that was never set. Raft recognises it by its text.
var errNotFound = errors.New("not found")

// database is raft.db, as a raft.LogStore and a raft.StableStore. It has the layout
// of hashicorp/raft-boltdb, which cannot store a checksum in the same transaction as a value.
type database struct {
	path string
	// mu is held for reading by each transaction, and for writing while rewrite replaces bolt and key.
	mu   sync.RWMutex
	bolt *bbolt.DB
	// key is what every command in the log is encrypted with, or nil.
	key *encryption.Key
}

// openBolt hands a file to bbolt, which closes it in the end, or at once if it fails.
func openBolt(file *os.File) (*bbolt.DB, error) {
	return bbolt.Open(file.Name(), 0o600, &bbolt.Options{
		Timeout:      lockTimeout,
		FreelistType: bbolt.FreelistMapType,
		OpenFile:     func(string, int, os.FileMode) (*os.File, error) { return file, nil },
	})
}

func (d *database) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.bolt.Close()
}

func (d *database) view(bucket string, read func(*bbolt.Bucket) error) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.bolt.View(func(tx *bbolt.Tx) error { return read(tx.Bucket([]byte(bucket))) })
}

func (d *database) update(change func(logs, values *bbolt.Bucket) error) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return updateBolt(d.bolt, change)
}

// updateBolt runs one transaction, and ends it with the checksum of the values.
// Every write must go through it: see checksumKey.
func updateBolt(bolt *bbolt.DB, change func(logs, values *bbolt.Bucket) error) error {
	return bolt.Update(func(tx *bbolt.Tx) error {
		logs, err := tx.CreateBucketIfNotExists([]byte(logsBucket))
		if err != nil {
			return err
		}
		values, err := tx.CreateBucketIfNotExists([]byte(valuesBucket))
		if err != nil {
			return err
		}
		if err := change(logs, values); err != nil {
			return err
		}
		var sum valuesChecksum
		if err := values.ForEach(sum.add); err != nil {
			return err
		}
		return values.Put([]byte(checksumKey), sum.record(uint64(tx.ID())))
	})
}

func (d *database) FirstIndex() (uint64, error) { return d.indexAt((*bbolt.Cursor).First) }
func (d *database) LastIndex() (uint64, error)  { return d.indexAt((*bbolt.Cursor).Last) }

func (d *database) indexAt(move func(*bbolt.Cursor) (key, value []byte)) (index uint64, err error) {
	err = d.view(logsBucket, func(logs *bbolt.Bucket) error {
		if key, _ := move(logs.Cursor()); key != nil {
			index = binary.BigEndian.Uint64(key)
		}
		return nil
	})
	return index, err
}

func (d *database) GetLog(index uint64, entry *raft.Log) error {
	return d.view(logsBucket, func(logs *bbolt.Bucket) (err error) {
		key := indexKey(index)
		stored := logs.Get(key)
		if stored == nil {
			return raft.ErrLogNotFound
		}
		*entry, err = decodeEntry(key, stored, d.key)
		return err
	})
}

func (d *database) StoreLog(entry *raft.Log) error { return d.StoreLogs([]*raft.Log{entry}) }

func (d *database) StoreLogs(entries []*raft.Log) error {
	return d.update(func(logs, _ *bbolt.Bucket) error {
		for _, entry := range entries {
			if err := putEntry(logs, *entry, d.key); err != nil {
				return err
			}
		}
		return nil
	})
}

func putEntry(logs *bbolt.Bucket, entry raft.Log, key *encryption.Key) error {
	stored, err := encodeEntry(entry, key)
	if err != nil {
		return err
	}
	return logs.Put(indexKey(entry.Index), stored)
}

func (d *database) DeleteRange(from, to uint64) error {
	return d.update(func(logs, _ *bbolt.Bucket) error {
		// Collect first, because a cursor may skip a key after a delete.
		var doomed [][]byte
		cursor := logs.Cursor()
		for key, _ := cursor.Seek(indexKey(from)); key != nil && binary.BigEndian.Uint64(key) <= to; key, _ = cursor.Next() {
			doomed = append(doomed, key)
		}
		for _, key := range doomed {
			if err := logs.Delete(key); err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *database) Set(key, value []byte) error {
	return d.update(func(_, values *bbolt.Bucket) error { return values.Put(key, value) })
}

func (d *database) Get(key []byte) (value []byte, err error) {
	err = d.view(valuesBucket, func(values *bbolt.Bucket) error {
		value = bytes.Clone(values.Get(key))
		if value == nil {
			return errNotFound
		}
		return nil
	})
	return value, err
}

func (d *database) SetUint64(key []byte, value uint64) error {
	return d.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

func (d *database) GetUint64(key []byte) (uint64, error) {
	value, err := d.Get(key)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("%w: %s: %s is not a number", ErrDamaged, databaseFile, key)
	}
	return binary.BigEndian.Uint64(value), nil
}
