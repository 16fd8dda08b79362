// Package store is a node's data directory. It holds node.json, which gives the
// directory's format version and the id of its node; raft.db, a bbolt database
// with the Raft log, the term, the vote and the cluster id; and snapshots/, with
// the latest snapshot.
//
// One process at a time may use the directory: it locks raft.db. Open reads all
// that Raft will read before it changes anything, and refuses a directory that is
// damaged, has a newer format, belongs to another node or needs another
// encryption key. After Open, the first failure to read or write raft.db stops the node.
//
// Raft reaches the log through three layers: a cache, failStopStore and database.
//
// # Damage
//
//	node.json, meta.json      a checksum in a field of their own
//	state.bin                 a CRC in meta.json
//	a log entry               a CRC in its Extensions: see encodeEntry
//	term, vote, cluster id    a checksum in the same transaction: see checksumKey
//	bbolt's pages             their structure is checked: see pages.go
//
// The first release ignores the checksums that it does not know, and what it writes
// without them is accepted. So a directory in clear can go back and forth.
//
// # Encryption
//
// Commands and snapshots are encrypted on their way to the disk, so Raft and its
// peers see only clear data. Open rewrites whatever is not under the current key.
// The first release refuses an encrypted directory by its format, so a member
// stays in clear until AllowEncryption says that it cannot go back anyway.
package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/authd-proxy/authd/internal/encryption"
)

const (
	databaseFile = "raft.db"
	lockTimeout  = time.Second
	cachedLogs   = 128

	clusterIDKey = "ClusterID"
	termKey      = "CurrentTerm" // where hashicorp/raft stores the term
)

// ErrDamaged means that the data directory's contents cannot be trusted.
var ErrDamaged = errors.New("the data directory is damaged")

// Store holds what Raft keeps.
type Store struct {
	Logs      raft.LogStore
	Stable    raft.StableStore
	Snapshots raft.SnapshotStore

	// The fields below are zero in memory.
	options   Options
	database  *database
	snapshots *snapshotStore
	// metadata is what node.json holds.
	metadata metadata
	// unencrypted is set while a key is configured and AllowEncryption has yet to apply it.
	unencrypted bool
}

// InMemory returns a store that is lost with the process.
func InMemory() *Store {
	memory := raft.NewInmemStore()
	return &Store{Logs: memory, Stable: memory, Snapshots: raft.NewInmemSnapshotStore()}
}

// Options say which data directory to open, and for which node.
type Options struct {
	Dir    string
	NodeID string
	Logger hclog.Logger
	// OnFailure is called when a read or write fails after Open. By the time it
	// returns, the node must have stopped talking to its peers.
	OnFailure func(error)
	// Keys may be nil, for no encryption.
	Keys *encryption.Keyring
	// KeepEncryption makes Open fail, with nothing changed, if it would have to rewrite the data under another key.
	KeepEncryption bool
	// ForRecovery leaves encrypted data as it is, and so needs no Keys. Only Recover may then be used.
	ForRecovery bool
}

// Open creates the data directory if it is missing, locks it and verifies its
// contents.
func Open(options Options) (*Store, error) {
	if options.Keys == nil {
		options.Keys = new(encryption.Keyring)
	}
	s := &Store{options: options, snapshots: &snapshotStore{dir: filepath.Join(options.Dir, snapshotsDir), keys: options.Keys}}
	if err := s.open(); err != nil {
		return nil, fmt.Errorf("data_dir %s: %w", options.Dir, errors.Join(err, s.Close()))
	}
	return s, nil
}

// withRemedy completes an error that was found before anything was written.
func withRemedy(err error) error {
	switch {
	case errors.Is(err, ErrDamaged):
		return fmt.Errorf("%w; nothing was changed. Move the directory aside: the node then copies everything from its cluster, or takes `authd operator raft snapshot restore`", err)
	case errors.Is(err, encryption.ErrNoKey):
		return fmt.Errorf("%w; nothing was changed. Give that key as encryption.key, or in encryption.previous_keys to move away from it", err)
	}
	return err
}

func (s *Store) open() error {
	file, size, err := s.lock()
	if err != nil {
		return withRemedy(err)
	}
	found, err := s.verify(file, size)
	if err != nil {
		return errors.Join(withRemedy(err), file.Close())
	}
	bolt, err := openBolt(file)
	if err != nil {
		return fmt.Errorf("%s: %w", databaseFile, err)
	}
	s.database = &database{path: file.Name(), bolt: bolt, key: found.key}
	if err := s.prepare(found); err != nil {
		return err
	}
	guarded := &failStopStore{LogStore: s.database, StableStore: s.database, onFailure: func(err error) {
		s.options.OnFailure(fmt.Errorf("data_dir %s: %w", s.options.Dir, err))
	}}
	s.Stable = guarded
	s.Snapshots = s.snapshots
	s.Logs, err = newLogCache(guarded)
	return err
}

// lock checks node.json, and returns raft.db, locked, with its size. It creates raft.db only in a new directory.
func (s *Store) lock() (file *os.File, size int64, err error) {
	if err := os.MkdirAll(s.options.Dir, 0o700); err != nil {
		return nil, 0, err
	}
	s.metadata, err = checkMetadata(s.options.Dir, s.options.NodeID)
	if err != nil {
		return nil, 0, err
	}
	snapshots, _, err := s.snapshots.list()
	if err != nil {
		return nil, 0, err
	}
	return lockDatabase(filepath.Join(s.options.Dir, databaseFile), s.metadata != metadata{} || len(snapshots) > 0)
}

// verify checks the snapshot, raft.db and the encryption keys. It changes nothing if it fails.
func (s *Store) verify(file *os.File, size int64) (*contents, error) {
	if err := s.snapshots.load(); err != nil {
		return nil, err
	}
	snapshot := s.snapshots.current()
	used := s.metadata != metadata{} || snapshot != nil
	found, err := verifyDatabase(file, size, snapshot, used)
	if errors.Is(err, ErrDamaged) && !used && size <= newDatabasePages*int64(os.Getpagesize()) {
		// A crash cut short the creation of the file, which is too small to have held anything.
		return new(contents), file.Truncate(0)
	}
	if err != nil || s.options.ForRecovery {
		return found, err
	}
	found.key, err = s.options.Keys.Find(string(found.values[keyIDKey]), databaseFile)
	if err == nil && snapshot != nil {
		_, err = s.options.Keys.Find(snapshot.KeyID, "snapshot "+snapshot.ID)
	}
	if err != nil {
		return nil, err
	}
	if s.options.KeepEncryption && used && found.key != s.options.Keys.Current() && !s.mustStayClear(found) {
		return nil, encryption.ErrNeedsRestart
	}
	return found, s.options.Keys.CheckFiles()
}

// prepare makes the first writes to a directory that has been verified.
func (s *Store) prepare(found *contents) error {
	// Remove what a crash left first, since it may be what fills the disk.
	if err := errors.Join(s.snapshots.tidy(), os.RemoveAll(s.database.path+unfinishedSuffix)); err != nil {
		return err
	}
	// An empty transaction creates the buckets, and the checksum of what the first release has
	// stored. It comes before node.json, so that if node.json exists, the buckets must exist too.
	if err := s.database.update(func(_, _ *bbolt.Bucket) error { return nil }); err != nil {
		return err
	}
	// Recovery may run as root, so it must neither change a mode nor create a file.
	if s.options.ForRecovery {
		return nil
	}
	if err := errors.Join(s.makePrivate(), s.snapshots.addChecksum()); err != nil {
		return err
	}
	s.unencrypted = s.options.Keys.Current() != nil && s.mustStayClear(found)
	s.options.Keys.SetPostponed(s.unencrypted)
	return s.rewrite()
}

// Close unlocks the data directory.
func (s *Store) Close() error {
	if s.database == nil {
		return nil
	}
	return s.database.Close()
}

// ClusterID returns the cluster that this store is part of, or "" if it has
// taken no part in one.
func (s *Store) ClusterID() (string, error) {
	// An id without Raft state was left by a crash during the first join. Ignore
	// it, so that the node starts again as an empty one.
	if used, err := raft.HasExistingState(s.Logs, s.Stable, s.Snapshots); err != nil || !used {
		return "", err
	}
	id, err := s.Stable.Get([]byte(clusterIDKey))
	if err != nil {
		return "", fmt.Errorf("%w: no cluster id: %w", ErrDamaged, err)
	}
	return string(id), nil
}

// SetClusterID binds the store to a cluster.
func (s *Store) SetClusterID(id string) error {
	return s.Stable.Set([]byte(clusterIDKey), []byte(id))
}
