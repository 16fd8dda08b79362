package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/authd-proxy/authd/internal/atomicfile"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/feature"
)

const (
	// keyIDKey is the value that names the key of the log. A log in clear has none.
	keyIDKey = "EncryptionKeyID"
	// levelKey is the value that holds the cluster's feature level, once that is above the first.
	levelKey = "FeatureLevel"
	// encryptionLevel is the feature level from which a node need not stay readable by the first release.
	encryptionLevel feature.Level = 2

	// rewriteBatchBytes bounds the memory of one transaction of a rewrite.
	rewriteBatchBytes = 4 << 20
)

// ErrBusy means that a snapshot is being written, and that the call should be repeated.
var ErrBusy = errors.New("a snapshot is being written")

// mustStayClear reports whether the node may yet go back to the first release:
// it has data in clear, other members, and has not seen the feature level rise.
func (s *Store) mustStayClear(found *contents) bool {
	hasPeers := slices.ContainsFunc(found.members, func(m raft.Server) bool { return string(m.ID) != s.options.NodeID })
	return s.metadata.Format != encryptedFormat && hasPeers && found.values[levelKey] == nil
}

// AllowEncryption records that the cluster's feature level has risen, so that no
// node can go back to the first release. It then encrypts the directory, if Open
// had to postpone that. Raft's reads and writes wait meanwhile.
func (s *Store) AllowEncryption() error {
	if s.database == nil {
		return nil
	}
	if _, err := s.Stable.Get([]byte(levelKey)); err != nil {
		if err := s.Stable.SetUint64([]byte(levelKey), uint64(encryptionLevel)); err != nil {
			return err
		}
	}
	if !s.unencrypted {
		return nil
	}
	if !s.snapshots.writing.TryLock() {
		return ErrBusy
	}
	defer s.snapshots.writing.Unlock()
	// The first release must refuse the directory before any file in it is encrypted.
	if err := s.setFormat(encryptedFormat); err != nil {
		return err
	}
	s.options.Keys.SetPostponed(false)
	err := s.rewrite()
	s.unencrypted = err != nil
	return err
}

// rewrite puts everything under the current key, or in clear if there is none. Each
// file is replaced whole and names its own key, so after a crash the next start carries on.
func (s *Store) rewrite() error {
	key := s.options.Keys.Current()
	if key != nil {
		if err := s.setFormat(encryptedFormat); err != nil {
			return err
		}
	}
	changed := s.database.key != key
	for _, step := range []func() error{
		func() error { return s.database.rewrite(key, s.options.OnFailure) },
		s.snapshots.rewrite,
		s.options.Keys.RewriteFiles,
	} {
		if err := step(); err != nil {
			return fmt.Errorf("cannot rewrite the data for a change of encryption key; none of it is lost: %w", err)
		}
	}
	if key != nil {
		if changed {
			s.options.Logger.Info("encrypted the data directory", "key_id", key.ID())
		}
		return nil
	}
	if changed {
		s.options.Logger.Warn("decrypted the data directory, since the encryption block has no key")
	}
	return s.setFormat(clearFormat)
}

// rewrite stores the latest snapshot again, unless it is under the current key. No sink may be open.
func (s *snapshotStore) rewrite() error {
	latest := s.current()
	if latest == nil || latest.KeyID == s.keys.Current().ID() {
		return s.removeOlder()
	}
	meta, state, err := s.Open(latest.ID)
	if err != nil {
		return err
	}
	defer func() { _ = state.Close() }() // it was only read
	sink, err := s.create(*meta, func() {})
	if err != nil {
		return err
	}
	if _, err := io.Copy(sink, state); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

// rewrite replaces raft.db with a copy under key, unless it is under that key. Changing
// the entries in place would leave their old contents in bbolt's free pages.
func (d *database) rewrite(key *encryption.Key, onFailure func(error)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.key == key {
		return nil
	}
	temporary := d.path + unfinishedSuffix
	file, err := os.OpenFile(temporary, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	// The copy is locked from here on, so no other process can take it after the rename.
	copied, err := openBolt(file)
	if err != nil {
		return errors.Join(err, os.Remove(temporary))
	}
	err = d.bolt.View(func(from *bbolt.Tx) error { return d.copyTo(copied, from, key) })
	if err == nil {
		err = os.Rename(temporary, d.path)
	}
	if err != nil {
		return errors.Join(err, copied.Close(), os.Remove(temporary))
	}
	_ = d.bolt.Close() // its file is gone
	d.bolt = copied
	d.key = key
	if err := atomicfile.SyncDir(filepath.Dir(d.path)); err != nil {
		onFailure(err) // a power cut could bring the old file back, without the writes that follow
		return err
	}
	return nil
}

func (d *database) copyTo(to *bbolt.DB, from *bbolt.Tx, key *encryption.Key) error {
	cursor := from.Bucket([]byte(logsBucket)).Cursor()
	index, stored := cursor.First()
	copyBatch := func(logs, _ *bbolt.Bucket) error {
		for size := 0; index != nil && size < rewriteBatchBytes; index, stored = cursor.Next() {
			entry, err := decodeEntry(index, stored, d.key)
			if err != nil {
				return damagedEntry(entry.Index, err)
			}
			if err := putEntry(logs, entry, key); err != nil {
				return err
			}
			size += len(stored)
		}
		return nil
	}
	for index != nil {
		if err := updateBolt(to, copyBatch); err != nil {
			return err
		}
	}
	return updateBolt(to, func(_, values *bbolt.Bucket) error {
		if err := from.Bucket([]byte(valuesBucket)).ForEach(values.Put); err != nil {
			return err
		}
		if key == nil {
			return values.Delete([]byte(keyIDKey))
		}
		return values.Put([]byte(keyIDKey), []byte(key.ID()))
	})
}
